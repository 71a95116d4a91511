//! `headrace export-aof`: leaves the directory as a stopped Redis server would have.
//!
//! The server loads its data as at any start, but has no listener and ends here. Until the last
//! step the fence stands, so after a crash the command can simply be run again.

use std::error::Error;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use super::manifest::{self, Fence, Manifest};
use crate::config::{Settings, quote_if_needed};
use crate::engine::snapshot::FileSink;
use crate::engine::{Barrier, unix_millis};
use crate::server::exec::Executor;
use crate::server::persist::snapshot;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

pub(crate) fn run(exec: &Executor, barrier: &mut Barrier) -> ! {
    if let Err(error) = export(exec, barrier) {
        tracing::error!("Cannot export the data: {error}");
        std::process::exit(1)
    }
    let dir = exec.rules().settings().dir.display();
    tracing::warn!("Redis or Valkey can now start in {dir}, with or without appendonly.");
    std::process::exit(0)
}

fn export(exec: &Executor, barrier: &mut Barrier) -> Result<()> {
    let settings = exec.rules().env.settings.clone();
    let dump = settings.dir.join(&settings.dbfilename);
    let log = settings.dir.join(&settings.log_dirname);
    let has_log = log.is_dir();
    if !has_log && !dump.exists() {
        return Err(format!("there is neither {} nor {}", log.display(), dump.display()).into());
    }
    let saved = snapshot::save_to(exec, barrier, Box::new(FileSink::new(&dump)))?;
    tracing::info!("Saved {} keys in {}", saved.keys, dump.display());
    manifest::put_fence(&settings, Fence::Dump);

    let path = Manifest::path(&settings);
    let old = Manifest::read(&settings)?;
    let text = write_parts(&settings, &dump, old.next_sequence())?;
    let suffix = format!("before-export-{}", unix_millis());
    if !old.text().is_empty() {
        let kept = path.with_added_extension(&suffix);
        manifest::write(&kept, &old.text())?;
        tracing::info!("{} and the files that it names are no longer used", kept.display());
    }
    if has_log {
        let kept = log.with_added_extension(&suffix);
        fs::rename(&log, &kept)?;
        crate::disk::sync_name(&kept)?;
        tracing::info!("The log is now {}, and no longer used", kept.display());
    }
    Ok(manifest::write(&path, text.as_bytes())?)
}

/// Writes a base that is a copy of `dump`, and an empty increment. Returns their manifest.
fn write_parts(settings: &Settings, dump: &Path, mut sequence: u64) -> Result<String> {
    let stem = settings.dir.join(&settings.appenddirname).join(&settings.appendfilename);
    let parts = |sequence: u64| -> [PathBuf; 2] {
        ["base.rdb", "incr.aof"].map(|kind| stem.with_added_extension(format!("{sequence}.{kind}")))
    };
    while parts(sequence).iter().any(|path| path.exists()) {
        sequence = sequence.checked_add(1).ok_or("the manifest has no sequence number left")?;
    }
    let [base, increment] = parts(sequence);
    // Without an increment, Redis would append to any old file that has the first one's name.
    manifest::write(&increment, b"")?;
    if let Err(error) = copy(dump, &base) {
        // The cause of the failure is what matters, and the manifest names neither.
        let _ = fs::remove_file(&base);
        let _ = fs::remove_file(&increment);
        return Err(format!("cannot write {}: {error}", base.display()).into());
    }
    let line = |path: &Path, kind| {
        let name = quote_if_needed(path.file_name().unwrap_or_default().as_encoded_bytes());
        format!("file {name} seq {sequence} type {kind}\n")
    };
    Ok(line(&base, 'b') + &line(&increment, 'i'))
}

/// The copy has the same time, so that a later start takes neither for the newer.
fn copy(from: &Path, to: &Path) -> std::io::Result<()> {
    fs::copy(from, to)?;
    let file = File::open(to)?;
    file.set_modified(from.metadata()?.modified()?)?;
    file.sync_all()
}
