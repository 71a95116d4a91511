//! The server's log, in Redis's format: `4711:M 18 Dec 2026 23:08:37.123 * Ready`.

use std::backtrace::Backtrace;
use std::fmt::{self, Write as _};
use std::fs::File;
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use tracing::field::Field;
use tracing::span::{Attributes, Id, Record};
use tracing::subscriber::Interest;
use tracing::{Event, Level, Metadata, Subscriber};

use crate::config::{LogLevel, Settings, escape_controls};
use crate::engine::unix_millis;

static LEVEL: AtomicU8 = AtomicU8::new(LogLevel::Notice as u8);
static ROLE: AtomicU8 = AtomicU8::new(b'M');

/// Fails if the log file cannot be written.
pub fn start(settings: &Settings) -> io::Result<()> {
    follow(settings);
    let logger = Logger { file: settings.logfile.as_ref().map(|file| settings.dir.join(file)) };
    logger.write("")?;
    report_panics(logger.file.is_some());
    tracing::subscriber::set_global_default(logger).map_err(io::Error::other)
}

/// A panic goes to standard error, which a daemon does not have, and so to the log file too. It
/// ends the process in every build: the other cores would wait for this one for ever.
fn report_panics(has_log_file: bool) {
    let print = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        print(panic);
        if has_log_file {
            let report = format!("Headrace {panic}\n{}", Backtrace::force_capture());
            report.lines().for_each(|line| tracing::error!("{line}"));
        }
        std::process::abort()
    }));
}

/// Takes over the level, and the role that each line shows.
pub fn follow(settings: &Settings) {
    LEVEL.store(settings.loglevel as u8, Relaxed);
    ROLE.store(if settings.replicaof.is_some() { b'S' } else { b'M' }, Relaxed);
}

struct Logger {
    file: Option<PathBuf>,
}

impl Logger {
    /// The file is opened for each line, so that it can be rotated without a signal.
    fn write(&self, line: &str) -> io::Result<()> {
        match &self.file {
            Some(path) => {
                File::options().append(true).create(true).open(path)?.write_all(line.as_bytes())
            }
            None => io::stdout().write_all(line.as_bytes()),
        }
    }
}

fn level_and_mark(metadata: &Metadata<'_>) -> (LogLevel, char) {
    match *metadata.level() {
        Level::TRACE => (LogLevel::Debug, '.'),
        Level::DEBUG => (LogLevel::Verbose, '-'),
        Level::INFO => (LogLevel::Notice, '*'),
        _ => (LogLevel::Warning, '#'),
    }
}

impl Subscriber for Logger {
    fn register_callsite(&self, metadata: &'static Metadata<'static>) -> Interest {
        let ours = metadata.is_event() && metadata.target().starts_with("headrace");
        if ours { Interest::sometimes() } else { Interest::never() }
    }

    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        level_and_mark(metadata).0 as u8 >= LEVEL.load(Relaxed)
    }

    fn event(&self, event: &Event<'_>) {
        let mut message = String::new();
        event.record(&mut |_: &Field, value: &dyn fmt::Debug| _ = write!(message, "{value:?}"));
        let (role, mark) = (char::from(ROLE.load(Relaxed)), level_and_mark(event.metadata()).1);
        // A message may hold a user's text.
        let (time, message) = (local_time(unix_millis()), escape_controls(&message));
        // There is nowhere else to report this.
        let _ = self.write(&format!("{}:{role} {time} {mark} {message}\n", std::process::id()));
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}

    fn record_follows_from(&self, _: &Id, _: &Id) {}

    fn enter(&self, _: &Id) {}

    fn exit(&self, _: &Id) {}
}

fn local_time(millis: i64) -> String {
    const MONTHS: [&str; 12] =
        ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];
    // SAFETY: a zeroed `tm` is valid, and both pointers outlive the call.
    let time = unsafe {
        let mut time: libc::tm = std::mem::zeroed();
        libc::localtime_r(&(millis / 1000), &mut time);
        time
    };
    let (day, month, year) = (time.tm_mday, MONTHS[time.tm_mon as usize], time.tm_year + 1900);
    format!(
        "{day:02} {month} {year} {:02}:{:02}:{:02}.{:03}",
        time.tm_hour,
        time.tm_min,
        time.tm_sec,
        millis % 1000
    )
}
