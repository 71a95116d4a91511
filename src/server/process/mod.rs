//! The process and its surroundings: signals, the log file, limits and the supervisor.

pub(crate) mod logging;
pub(crate) mod open_files;
mod section;
pub(crate) mod signals;
pub(crate) mod supervisor;

use std::io;
use std::sync::{Mutex, MutexGuard, PoisonError};

pub(crate) use section::Section;

use crate::net::{SetupError, TlsError};

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Setup(#[from] SetupError),
    #[error(transparent)]
    Tls(#[from] TlsError),
    #[error("Cannot {action}: {source}")]
    Io { action: String, source: io::Error },
    #[error("{0}")]
    Settings(String),
}

impl StartError {
    pub(super) fn trying(action: impl Into<String>) -> impl FnOnce(io::Error) -> Self {
        |source| Self::Io { action: action.into(), source }
    }
}

/// A panic ends the process, so a poisoned lock needs no handling of its own.
pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
