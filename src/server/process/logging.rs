//! The server's log, in Redis's format: `4711:M 18 Dec 2026 23:08:37.123 * Ready`.

use std::backtrace::Backtrace;
use std::fmt::{self, Write as _};
use std::fs::File;
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::time::Duration;

use tracing::field::Field;
use tracing::subscriber::Interest;
use tracing::{Event, Level, Metadata, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use crate::config::{LogLevel, Settings, escape_controls};
use crate::disk::LineQueue;
use crate::engine::unix_millis;

static LEVEL: AtomicU8 = AtomicU8::new(LogLevel::Notice as u8);
static ROLE: AtomicU8 = AtomicU8::new(b'M');
/// Until it is set, whoever logs a line writes it.
static QUEUE: OnceLock<LineQueue> = OnceLock::new();

/// How long the end of the process waits for the last lines to be written.
const LAST_LINES_PATIENCE: Duration = Duration::from_secs(5);

/// Fails if the log file cannot be written.
pub(crate) fn start(settings: &Settings) -> io::Result<()> {
    follow(settings);
    let logger = Logger::new(settings);
    logger.write("")?;
    report_panics(logger.file.is_some());
    tracing::subscriber::set_global_default(tracing_subscriber::registry().with(logger))
        .map_err(io::Error::other)
}

/// Leaves the writing to a thread, so that no shard waits for the file or for the reader of a pipe.
/// The process must not fork afterwards.
pub(crate) fn write_in_background(settings: &Settings) -> io::Result<()> {
    let logger = Logger::new(settings);
    let queue = LineQueue::start("logger", move |lines, dropped| {
        // There is nowhere else to report a failure.
        let _ = logger.write(lines);
        if dropped > 0 {
            let message = format!("{dropped} lines were dropped: the log is written too slowly");
            let _ = logger.write(&format_line('#', &message));
        }
    })?;
    QUEUE.get_or_init(|| queue);
    // SAFETY: `flush` uses only a static that is never dropped, and its writer outlives the handlers.
    unsafe { libc::atexit(flush) };
    Ok(())
}

extern "C" fn flush() {
    if let Some(queue) = QUEUE.get() {
        queue.flush(LAST_LINES_PATIENCE);
    }
}

/// A panic goes to standard error, which a daemon does not have, and so to the log file too. It
/// ends the process in every build: the other cores would wait for this one for ever.
fn report_panics(has_log_file: bool) {
    let print = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        flush();
        print(panic);
        if has_log_file {
            let report = format!("Headrace {panic}\n{}", Backtrace::force_capture());
            for line in report.lines() {
                tracing::error!("{line}");
            }
            flush();
        }
        std::process::abort()
    }));
}

/// Takes over the level, and the role that each line shows.
pub(crate) fn follow(settings: &Settings) {
    LEVEL.store(settings.loglevel as u8, Relaxed);
    ROLE.store(if settings.replicaof.is_some() { b'S' } else { b'M' }, Relaxed);
}

struct Logger {
    file: Option<PathBuf>,
}

impl Logger {
    fn new(settings: &Settings) -> Self {
        Self { file: settings.logfile.as_ref().map(|file| settings.dir.join(file)) }
    }

    /// The file is opened for each write, so that it can be rotated without a signal.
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

impl<S: Subscriber> Layer<S> for Logger {
    fn register_callsite(&self, metadata: &'static Metadata<'static>) -> Interest {
        let ours = metadata.is_event() && metadata.target().starts_with("headrace");
        if ours { Interest::sometimes() } else { Interest::never() }
    }

    fn enabled(&self, metadata: &Metadata<'_>, _: Context<'_, S>) -> bool {
        level_and_mark(metadata).0 as u8 >= LEVEL.load(Relaxed)
    }

    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut message = String::new();
        event.record(&mut |_: &Field, value: &dyn fmt::Debug| _ = write!(message, "{value:?}"));
        let line = format_line(level_and_mark(event.metadata()).1, &message);
        match QUEUE.get() {
            Some(queue) => queue.push(&line),
            // There is nowhere else to report a failure.
            None => _ = self.write(&line),
        }
    }
}

fn format_line(mark: char, message: &str) -> String {
    let role = char::from(ROLE.load(Relaxed));
    let time = local_time(unix_millis());
    // A message may hold a user's text.
    format!("{}:{role} {time} {mark} {}\n", std::process::id(), escape_controls(message))
}

fn local_time(millis: i64) -> String {
    const MONTHS: [&str; 12] =
        ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];
    // SAFETY: a `tm` is integers and a pointer that may be null, so zeroes are valid.
    let mut time: libc::tm = unsafe { std::mem::zeroed() };
    // SAFETY: the call reads the seconds and writes `time`, and keeps neither pointer.
    unsafe { libc::localtime_r(&(millis / 1000), &mut time) };
    let day = time.tm_mday;
    let month = MONTHS[time.tm_mon as usize];
    let year = time.tm_year + 1900;
    format!(
        "{day:02} {month} {year} {:02}:{:02}:{:02}.{:03}",
        time.tm_hour,
        time.tm_min,
        time.tm_sec,
        millis % 1000
    )
}
