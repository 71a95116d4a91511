//! Starting the cores, and waiting for the signal that ends them.

use std::convert::Infallible;
use std::io;
use std::path::PathBuf;
use std::sync::mpsc::channel;

use super::{Core, Shared};
use crate::command::observe::Ticks;
use crate::config::{Settings, Supervised};
use crate::engine::{Sequencer, Wake};
use crate::log::{self, Offset};
use crate::net::{self, Ring, Waker};
use crate::replication::log_limits;
use crate::server::admin::{self, Admin};
use crate::server::conn::{self, Listeners};
use crate::server::exec::{self, Registry};
use crate::server::persist::Persistence;
use crate::server::policy::{Rules, Tls, acl};
use crate::server::process::{StartError, logging, open_files, signals, supervisor};
use crate::server::repl::{self, UnstartedHub};
use crate::store::{ShardId, memory, prefault, purge};

/// What a process does once it has loaded its data.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    Serve,
    Export,
}

/// Runs the server until it is shut down, which ends the process. Returns only if it cannot start.
pub fn serve(
    settings: Settings,
    config_file: Option<PathBuf>,
    notices: &[String],
) -> Result<Infallible, StartError> {
    start(settings, config_file, notices, Mode::Serve)
}

/// Turns the data in `dir` into the files of Redis, and ends the process. Returns only if it cannot
/// start.
pub fn export_aof(settings: Settings) -> Result<Infallible, StartError> {
    // It takes no clients, reports to the terminal, and adds nothing to the log.
    let settings = Settings {
        tls_port: 0,
        unixsocket: None,
        daemonize: false,
        supervised: Supervised::No,
        pidfile: None,
        logfile: None,
        appendonly: false,
        ..settings
    };
    start(settings, None, &[], Mode::Export)
}

fn start(
    settings: Settings,
    config_file: Option<PathBuf>,
    notices: &[String],
    mode: Mode,
) -> Result<Infallible, StartError> {
    // Before any thread exists, so that all of them inherit the mask.
    let signals = signals::block();
    let entering = StartError::trying(format!("enter {}", settings.dir.display()));
    std::env::set_current_dir(&settings.dir).map_err(entering)?;
    logging::start(&settings).map_err(StartError::trying("open the log file"))?;
    for notice in notices {
        tracing::info!("{notice}");
    }
    // The caller reports the error on the terminal, which a service does not have.
    let has_log_file = settings.logfile.is_some();
    run(settings, config_file, &signals, mode).inspect_err(|error| {
        if has_log_file {
            tracing::error!("{error}");
        }
    })
}

fn run(
    mut settings: Settings,
    config_file: Option<PathBuf>,
    signals: &signals::Signals,
    mode: Mode,
) -> Result<Infallible, StartError> {
    if !memory::adapt_to_allocator() {
        tracing::warn!("This binary lacks headrace::Allocator, so maxmemory will slow it down");
    }
    if settings.disable_thp
        && let Err(error) = memory::refuse_huge_pages()
    {
        tracing::warn!("Cannot turn transparent huge pages off: {error}");
    }
    net::probe()?;
    let cpus = net::thread::allowed_cpus();
    // This respects a container's CPU quota too.
    let usable = std::thread::available_parallelism().map_or(cpus.len(), usize::from);
    let shards = if settings.shards == 0 { usable } else { settings.shards }.min(ShardId::LIMIT);
    let pins = settings.pin_shards;
    open_files::fit(&mut settings, shards).map_err(StartError::Settings)?;
    let commands = admin::registry();
    let rules = first_rules(settings, &commands)?;
    let mut listeners = match mode {
        Mode::Serve => conn::bind(rules.settings())?,
        Mode::Export => Default::default(),
    };
    // Only now, so that whoever starts a daemon sees its mistakes and gets its exit status.
    supervisor::settle_in(rules.settings()).map_err(StartError::trying("run in the background"))?;
    purge::start().map_err(StartError::trying("start a thread"))?;
    logging::write_in_background(rules.settings()).map_err(StartError::trying("start a thread"))?;
    if !rules.settings().disable_thp {
        prefault::start().map_err(StartError::trying("start a thread"))?;
    }
    let wakers = (0..shards).map(|_| Waker::new()).collect::<io::Result<Vec<_>>>();
    let wakers = wakers.map_err(StartError::trying("create an eventfd"))?;
    let shared = share(rules, commands, config_file.clone(), &wakers);
    if mode == Mode::Export {
        shared.persist.export_when_loaded();
    }

    let (report, reports) = channel();
    for (id, waker) in ShardId::all(shards).zip(wakers) {
        let listeners = std::mem::take(&mut listeners);
        let report = report.clone();
        let cpu = pins.then(|| cpus[id.index() % cpus.len()]);
        net::thread::spawn(&format!("shard-{}", id.0), cpu, move || match Ring::new() {
            Ok(ring) => run_core(id, shared, ring, &waker, listeners, || _ = report.send(Ok(()))),
            Err(error) => _ = report.send(Err(error)),
        })?;
    }
    reports.iter().take(shards).collect::<Result<(), _>>()?;
    tracing::info!("Headrace {} runs {shards} shard(s)", env!("CARGO_PKG_VERSION"));
    memory::note_startup();
    shared.persist.start(config_file);
    loop {
        shared.admin.take_signal(signals.wait());
    }
}

fn first_rules(settings: Settings, commands: &Registry) -> Result<Rules, StartError> {
    let vocabulary = acl::Vocabulary::new(&commands.table, &settings);
    let users = acl::file::configured_users(vocabulary, &settings).map_err(StartError::Settings)?;
    let mut rules = Rules { tls: Tls::load(&settings)?, ..Rules::new(settings) };
    rules.users.replace_all(users);
    if !rules.settings().requirepass.is_empty() && rules.users.is_open() {
        tracing::warn!("requirepass has no effect: the default user is declared with nopass");
    }
    Ok(rules)
}

fn share(
    rules: Rules,
    commands: Registry,
    config_file: Option<PathBuf>,
    wakers: &[Waker],
) -> Shared {
    // They live as long as the process, and saying so spares every user a reference count.
    fn forever<T>(part: T) -> &'static T {
        Box::leak(Box::new(part))
    }
    let sequencer = Sequencer::new(log::create(Offset(0), log_limits(rules.settings())));
    let hub = UnstartedHub::new(rules.settings(), &sequencer);
    let wakes = wakers.iter().cloned().map(|waker| Box::new(move || waker.wake()) as Wake);
    let cores = forever(exec::Shared::new(wakes.collect(), sequencer, rules, commands));
    Shared {
        cores,
        persist: forever(Persistence::new(cores)),
        repl: forever(repl::Shared::new(cores, hub)),
        admin: forever(Admin::new(cores, config_file)),
    }
}

fn run_core(
    id: ShardId,
    shared: Shared,
    mut ring: Ring,
    waker: &Waker,
    listeners: Listeners,
    started: impl FnOnce(),
) -> ! {
    ring.watch(waker);
    let mut core = Core::new(id, shared, ring, listeners);
    // The first reading calibrates the clock, which no command should wait for.
    Ticks::now();
    started();
    loop {
        core.turn();
    }
}
