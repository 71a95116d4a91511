//! What is done to the servers.

use fastrand::Rng;
use headrace::log::Offset;
use headrace::replication::Tally;

use crate::clients::Request;
use crate::disk::BOUNDLESS;
use crate::network::Host;
use crate::server::Server;
use crate::world::{Bug, Counts, Outcome, STEPS_PER_SECOND, World, note};

/// Anything goes: any node may be promoted, moved, cut off, or set back to an old snapshot.
pub fn topology(seed: u64, bug: Option<Bug>) -> Outcome<Counts> {
    let mut rng = Rng::with_seed(seed);
    // Few servers meet each other's histories more often, so most worlds are small.
    let most = rng.choice([3, 4, 4, 6, 6, 10, 16, 50]).unwrap();
    let hosts = rng.usize(most / 2 + 1..=most);
    let mut world = World::new(rng.fork(), hosts, bug);
    world.start_all();
    let mut write_rate = 0.0;
    // Each seed favours some faults and leaves others out.
    let faults: Vec<u8> = (0..12).map(|_| rng.u8(..14)).collect();
    let fault_rate = (0.01 + rng.f32() * 0.06) * (hosts as f32 / 4.0).sqrt();
    for step in 0..20 * STEPS_PER_SECOND {
        if step.is_multiple_of(2 * STEPS_PER_SECOND) {
            write_rate = rng.choice([0.0, 0.02, 0.1, 0.5]).unwrap();
            world.env.network.fragility = rng.choice([0.0, 0.0, 0.1, 0.5]).unwrap();
        }
        for host in 0..hosts {
            if rng.f32() < write_rate {
                let waits_for = rng.choice([0, 0, 0, 0, 0, 1, 1, 2]).unwrap();
                let request = Request { keys: rng.usize(..4), waits_for };
                world.with(host, |server, env| server.request(request, env));
            }
            if world.servers[host].is_none() && rng.u8(..40) == 0 {
                world.start(host, rng.choice([0, 0, 0, 1, 2, 99]).unwrap());
            }
        }
        if step > STEPS_PER_SECOND && rng.f32() < fault_rate {
            disturb(&mut world, *rng.choice(&faults).unwrap(), &mut rng);
        }
        world.step()?;
    }
    world.settle()?;
    world.env.counts.insert("steps", world.env.steps);
    Ok(world.env.counts)
}

fn disturb(world: &mut World, fault: u8, rng: &mut Rng) {
    let hosts = world.servers.len();
    let host = rng.usize(..hosts);
    let other = (host + rng.usize(1..hosts)) % hosts;
    let primaries: Vec<Host> =
        world.running().filter(|it| it.upstream().is_none()).map(|it| it.host).collect();
    let primary = rng.choice(&primaries).copied().unwrap_or(host);
    match fault {
        0 => world.with(host, Server::promote),
        1 | 2 => world.with(host, |server, env| server.follow(other, env)),
        3 if primary != other => world.with(primary, |server, env| server.follow(other, env)),
        // As a Sentinel does it, which cannot reach them all.
        3 | 4 => {
            world.with(host, Server::promote);
            for other in (0..hosts).filter(|other| *other != host && rng.u8(..4) > 0) {
                world.with(other, |server, env| server.follow(host, env));
            }
        }
        5 => world.with(primary, Server::fail_over),
        6 => world.with(host, Server::abort_failover),
        7 => partition(world, rng),
        8 | 9 => world.env.network.cut_one(),
        10 => world.crash(host),
        11 => world.shut_down(host),
        12 if rng.u8(..4) == 0 => world.with(host, Server::disown_history),
        _ => {
            for host in (0..hosts).filter(|_| rng.bool()) {
                world.save(host);
            }
        }
    }
}

/// Splits the network, or joins it again.
fn partition(world: &mut World, rng: &mut Rng) {
    let islands = &mut world.env.network.islands;
    let is_whole = islands.iter().all(|island| *island == 0);
    islands.fill_with(|| usize::from(is_whole && rng.u8(..3) == 0));
    note!(world.env, "islands: {:?}", world.env.network.islands);
}

/// Roles stay as they are, under steady writes. Servers crash and are cut off, so that they restart
/// from their logs, and their replicas resume from disk.
pub fn outages(seed: u64) -> Outcome<Counts> {
    let mut rng = Rng::with_seed(seed);
    let hosts = rng.usize(2..=4);
    let mut world = World::new(rng.fork(), hosts, None);
    world.env.has_large_values = rng.bool();
    for disk in &mut world.disks {
        let settings = &mut disk.config.settings;
        settings.appendonly = rng.u8(..4) > 0;
        settings.sync_replicas = 0;
        settings.repl_backlog_size = rng.choice([100, 5000, 300 << 10]).unwrap();
        settings.repl_backlog_disk_size = rng.choice([3000, 600 << 10, BOUNDLESS]).unwrap();
    }
    world.start_all();
    for _ in 0..20 * STEPS_PER_SECOND {
        if rng.bool() {
            let request = Request { keys: rng.usize(..4), waits_for: 0 };
            world.with(0, |server, env| server.request(request, env));
        }
        let host = rng.usize(..hosts);
        match rng.u8(..200) {
            0..2 => world.crash(host),
            2 => world.shut_down(host),
            3..5 => world.save(host),
            5..7 => partition(&mut world, &mut rng),
            7..9 => world.env.network.cut_one(),
            9..30 => world.start(host, 0),
            _ => {}
        }
        world.step()?;
    }
    world.settle()?;
    Ok(world.env.counts)
}

/// How clients make sure of their writes.
#[derive(Clone, Copy)]
pub enum Safeguard {
    /// They rely on every answer, which the server holds for so many replicas.
    SyncReplicas(usize),
    /// They rely on a write once `WAIT` or `MINREPLICAS` has counted so many replicas.
    Wait(usize),
}

/// The primary is killed or cut off time and again, and the most advanced replica takes over.
pub fn failovers(seed: u64, safeguard: Safeguard) -> Outcome<Counts> {
    let (sync_replicas, waits_for) = match safeguard {
        Safeguard::SyncReplicas(replicas) => (replicas, 0),
        Safeguard::Wait(replicas) => (0, replicas),
    };
    let copies = sync_replicas.max(waits_for);
    let mut rng = Rng::with_seed(seed);
    let hosts = rng.usize(3..=6) + copies;
    let mut world = World::new(rng.fork(), hosts, None);
    for (host, disk) in world.disks.iter_mut().enumerate() {
        disk.upstream = (host > 0).then_some(0);
        disk.config.settings.sync_replicas = sync_replicas;
        disk.config.always_records = true;
        disk.config.flushes_first = false;
    }
    world.start_all();
    world.env.network.fragility = 0.1;
    let mut primary = 0;
    let mut promoted_at = Offset(0);
    for _ in 0..20 * STEPS_PER_SECOND {
        // A deposed primary that is cut off still has its clients.
        for host in (0..hosts).filter(|_| rng.u8(..3) == 0) {
            // `WAIT` says nothing about what a client has read.
            let keys = world.env.rng.usize(usize::from(waits_for > 0)..4);
            world.with(host, |server, env| server.request(Request { keys, waits_for }, env));
        }
        let host = rng.usize(..hosts);
        match rng.u8(..100) {
            0..2 => world.env.network.cut_one(),
            2 if host != primary => world.env.network.islands[host] = host + 1,
            3 if host != primary => world.shut_down(host),
            4..6 => world.save(host),
            6..16 if host != primary => rejoin(&mut world, host, primary),
            16..18 => {
                if let Some(next) =
                    replace_primary(&mut world, primary, promoted_at, copies, &mut rng)
                {
                    (primary, promoted_at) = next;
                }
            }
            _ => {}
        }
        world.step()?;
    }
    for host in (0..hosts).filter(|host| *host != primary) {
        rejoin(&mut world, host, primary);
    }
    world.settle()?;
    for host in 0..hosts {
        world.with(host, |server, env| {
            env.oracle.check_survival(host, server.dataset.data);
        });
    }
    world.step()?;
    Ok(world.env.counts)
}

fn rejoin(world: &mut World, host: Host, primary: Host) {
    world.env.network.islands[host] = 0;
    world.disks[host].upstream = Some(primary);
    world.start(host, 0);
    world.with(host, |server, env| {
        if server.upstream() != Some(primary) {
            server.follow(primary, env);
        }
    });
}

/// Returns the new primary and its offset, unless this failure is one more than the mode covers.
fn replace_primary(
    world: &mut World,
    old: Host,
    promoted_at: Offset,
    copies: usize,
    rng: &mut Rng,
) -> Option<(Host, Offset)> {
    let primary = world.servers[old].as_ref()?;
    // The copies that the last failure took must have been made up for.
    let mut tally = Tally::default();
    primary.hub.links.fill_tally(&mut tally);
    if tally.replicas_with(promoted_at) < copies.max(1) {
        return None;
    }
    let id = primary.hub.node.history().id();
    // Of the replicas with a write, all but one may be out of reach.
    let is_away =
        |host: &Host| world.servers[*host].is_none() || world.env.network.islands[*host] != 0;
    let (away, present): (Vec<Host>, Vec<Host>) =
        (0..world.servers.len()).filter(|host| *host != old).partition(is_away);
    if away.len() >= copies.max(1) {
        return None;
    }
    let replicas = present.iter().filter_map(|host| world.servers[*host].as_ref());
    let best = replicas.filter(|it| it.hub.node.history().id() == id).max_by_key(|it| it.end())?;
    let new = best.host;
    let end = best.end();
    if rng.bool() {
        world.crash(old);
    } else {
        // It keeps the replicas that are cut off too, which are too few to answer a write.
        for host in away.into_iter().chain([old]) {
            world.env.network.islands[host] = old + 1;
        }
    }
    world.with(new, |server, env| {
        server.promote(env);
        env.count("a failover");
        *env.counts.entry("an answer that outlives its primary").or_default() +=
            env.oracle.check_survival(new, server.dataset.data);
    });
    for host in present.into_iter().filter(|host| *host != new) {
        world.with(host, |server, env| server.follow(new, env));
    }
    Some((new, end))
}
