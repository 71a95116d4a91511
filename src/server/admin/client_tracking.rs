//! `CLIENT TRACKING`: a connection's side of client-side caching.

use super::client::{OWN, switch};
use super::{Run, Server, ServerCommand};
use crate::command::tracking::Tracker;
use crate::command::{ClientId, Error, Result, Spec, arg};
use crate::engine::Barrier;
use crate::resp::Reply;
use crate::server::conn::{Client, Connections, TrackingScope as Scope, redirect_number};
use crate::server::exec::Executor;

pub(super) const COMMANDS: &[ServerCommand] = &[
    (
        Spec::server("client|tracking", -3).flags(OWN).doc(
            "6.0.0",
            "<ON|OFF> [REDIRECT client-id] [PREFIX prefix [PREFIX prefix ...]] [BCAST] [OPTIN] [OPTOUT] [NOLOOP]",
            "Asks to be told when keys that the connection may have cached change.",
        ),
        Run::Barrier(tracking),
    ),
    (
        Spec::server("client|caching", 3).flags(OWN).doc(
            "6.0.0",
            "<YES|NO>",
            "Says whether the keys of the next command are tracked.",
        ),
        Run::Session(caching),
    ),
    (
        Spec::server("client|getredir", 2).flags(OWN).doc(
            "6.0.0",
            "",
            "Gives the ID of the connection that gets this one's invalidations.",
        ),
        Run::Session(getredir),
    ),
    (
        Spec::server("client|trackinginfo", 2).flags(OWN).doc("6.2.0", "", "Describes the connection's tracking."),
        Run::Session(trackinginfo),
    ),
];

#[derive(Default)]
struct Options<'a> {
    redirect: Option<ClientId>,
    prefixes: Vec<&'a [u8]>,
    broadcast: bool,
    opt_in: bool,
    opt_out: bool,
    no_loop: bool,
}

impl<'a> Options<'a> {
    fn parse(words: &[&'a [u8]]) -> Result<Self> {
        let mut options = Self::default();
        let mut words = words.iter();
        while let Some(word) = words.next() {
            match arg::keyword(word).as_str() {
                "REDIRECT" => {
                    let id = arg::next(&mut words)?;
                    if options.redirect.is_some() {
                        return Err(Error::new(
                            "ERR A client can only redirect to a single other client",
                        ));
                    }
                    options.redirect = Some(ClientId(arg::int(id)? as u64));
                }
                "PREFIX" => options.prefixes.push(arg::next(&mut words)?),
                "BCAST" => options.broadcast = true,
                "OPTIN" => options.opt_in = true,
                "OPTOUT" => options.opt_out = true,
                "NOLOOP" => options.no_loop = true,
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }

    fn scope(&self, old: Option<Scope>) -> Result<Scope> {
        let refusal = if !self.broadcast && !self.prefixes.is_empty() {
            "ERR PREFIX option requires BCAST mode to be enabled"
        } else if old.is_some_and(|old| (old == Scope::Broadcast) != self.broadcast) {
            "ERR You can't switch BCAST mode on/off before disabling tracking for this client, \
             and then re-enabling it with a different mode."
        } else if self.broadcast && (self.opt_in || self.opt_out) {
            "ERR OPTIN and OPTOUT are not compatible with BCAST"
        } else if self.opt_in && self.opt_out {
            "ERR You can't specify both OPTIN mode and OPTOUT mode"
        } else if self.opt_in && old == Some(Scope::OptOut)
            || self.opt_out && old == Some(Scope::OptIn)
        {
            "ERR You can't switch OPTIN/OPTOUT mode before disabling tracking for this client, \
             and then re-enabling it with a different mode."
        } else {
            return Ok(match self {
                Self { broadcast: true, .. } => Scope::Broadcast,
                Self { opt_in: true, .. } => Scope::OptIn,
                Self { opt_out: true, .. } => Scope::OptOut,
                _ => Scope::Reads,
            });
        };
        Err(Error::new(refusal))
    }
}

/// Adds prefixes, none of which may begin with another.
fn add_prefixes(tracker: &mut Tracker, new: &[&[u8]]) -> Result<()> {
    use std::ops::Bound::{Included, Unbounded};
    for (index, &prefix) in new.iter().enumerate() {
        // In a sorted set without overlaps, only a neighbour can overlap.
        let before = tracker.prefixes.range::<[u8], _>((Unbounded, Included(prefix))).next_back();
        let after = tracker.prefixes.range::<[u8], _>((Included(prefix), Unbounded)).next();
        let clash = before
            .filter(|it| prefix.starts_with(it))
            .or(after.filter(|it| it.starts_with(prefix)));
        if let Some(other) = clash {
            let (first, kind, second) = match new[..index].contains(&&**other) {
                true => (&**other, "another provided", prefix),
                false => (prefix, "an existing", &**other),
            };
            let [first, second] = [first, second].map(String::from_utf8_lossy);
            return Err(Error::owned(format!(
                "ERR Prefix '{first}' overlaps with {kind} prefix '{second}'. \
                 Prefixes for a single client must not overlap."
            )));
        }
        tracker.prefixes.insert(prefix.into());
    }
    Ok(())
}

fn tracking(
    server: &mut Server,
    client: &mut Client,
    barrier: &mut Barrier,
    args: &[&[u8]],
) -> Result<()> {
    let options = Options::parse(&args[3..])?;
    if let Some(id) = options.redirect.filter(|id| *id != client.id()) {
        let mark = move |conns: &mut Connections| {
            conns.with_client(id, |_, it| it.session.modes.is_redirect = true)
        };
        if !server.exec.ask_all(barrier, mark).contains(&Some(())) {
            return Err(Error::new("ERR The client ID you want redirect to does not exist"));
        }
    }
    if !switch(args[2], "on", "off")? {
        server.exec.conns.stop_tracking(client);
        client.reply.ok();
        return Ok(());
    }
    let scope = options.scope(client.session.modes.tracking)?;
    let prefixes =
        client.session.tracker(server.exec.rules()).map(|old| old.prefixes).unwrap_or_default();
    let Options { redirect, no_loop, .. } = options;
    let mut tracker = Tracker { redirect, no_loop, prefixes, redirect_is_gone: false };
    add_prefixes(&mut tracker, &options.prefixes)?;
    if options.broadcast && options.prefixes.is_empty() {
        tracker.prefixes = [Box::default()].into();
    }
    let mut trackers = server.exec.rules().env.trackers.write();
    trackers.remove(client.id());
    trackers.insert(client.id(), tracker);
    // The other end may have closed on its own core in the meantime.
    if let Some(id) =
        redirect.filter(|id| !server.exec.rules().env.records().identities.contains_key(id))
    {
        trackers.lose_redirect(id);
    }
    drop(trackers);
    if !server.exec.rules().env.tracks {
        server.exec.change_rules(barrier, |rules| rules.env.tracks = true);
    }
    client.session.modes.tracking = Some(scope);
    client.session.set_caching(false);
    client.reply.ok();
    Ok(())
}

fn caching(_: &Executor, client: &mut Client, args: &[&[u8]]) -> Result<()> {
    let scope = client.session.modes.tracking.ok_or(Error::new(
        "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or \
         OPTOUT mode enabled",
    ))?;
    let (needed, refusal) = match switch(args[2], "yes", "no")? {
        true => (
            Scope::OptIn,
            "ERR CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode.",
        ),
        false => (
            Scope::OptOut,
            "ERR CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode.",
        ),
    };
    if scope != needed {
        return Err(Error::new(refusal));
    }
    client.session.set_caching(true);
    client.reply.ok();
    Ok(())
}

fn getredir(exec: &Executor, client: &mut Client, _: &[&[u8]]) -> Result<()> {
    let number = redirect_number(client.session.tracker(exec.rules()).as_ref());
    client.reply.int(number);
    Ok(())
}

fn trackinginfo(exec: &Executor, client: &mut Client, _: &[&[u8]]) -> Result<()> {
    let tracker = client.session.tracker(exec.rules());
    let scope = client.session.modes.tracking;
    let caching = client.session.modes.caching;
    let flags = [
        (if scope.is_some() { "on" } else { "off" }, true),
        ("bcast", scope == Some(Scope::Broadcast)),
        ("optin", scope == Some(Scope::OptIn)),
        ("caching-yes", scope == Some(Scope::OptIn) && caching),
        ("optout", scope == Some(Scope::OptOut)),
        ("caching-no", scope == Some(Scope::OptOut) && caching),
        ("noloop", tracker.as_ref().is_some_and(|it| it.no_loop)),
        ("broken_redirect", tracker.as_ref().is_some_and(|it| it.redirect_is_gone)),
    ];
    let flags: Vec<_> = flags.iter().filter(|(_, is_set)| *is_set).collect();
    let reply: &mut Reply = &mut client.reply;
    reply.map(3);
    reply.bulk("flags");
    reply.set(flags.len());
    for (flag, _) in flags {
        reply.bulk(flag);
    }
    reply.bulk("redirect");
    reply.int(redirect_number(tracker.as_ref()));
    reply.bulk("prefixes");
    reply.bulks(tracker.unwrap_or_default().prefixes);
    Ok(())
}
