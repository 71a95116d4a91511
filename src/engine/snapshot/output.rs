//! What surrounds a snapshot's records: the choice of version, the header and the checksum.

use std::io;
use std::sync::Arc;

use super::{Progress, Sink};
use crate::command::{Shards, eviction};
use crate::config::Settings;
use crate::rdb::{Checksum, Dialect, Usage, Version, Writer};
use crate::store::{DbIndex, Entry, memory};

/// What a snapshot holds beside the keys, and where it goes.
pub struct Plan {
    pub sink: Box<dyn Sink>,
    /// How the reader takes field expiry, if it does.
    pub dialect: Option<Dialect>,
    pub aux: Vec<(&'static str, String)>,
    /// The source of each function library.
    pub functions: Vec<Vec<u8>>,
}

#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("another snapshot is being written")]
    Busy,
    #[error("some hash fields have an expiry, which needs Redis 7.4 or Valkey 9.0")]
    FieldExpiry,
    #[error(transparent)]
    Io(#[from] io::Error),
}

#[derive(Clone, Copy, Debug)]
pub struct Saved {
    pub bytes: u64,
    pub keys: u64,
}

/// What is fixed at the cut about how records are written.
#[derive(Debug)]
pub(super) struct Style {
    version: Version,
    dialect: Dialect,
    settings: Arc<Settings>,
    now: i64,
    /// The keys of each database on all shards, and how many of them expire.
    sizes: Vec<(u64, u64)>,
}

impl Style {
    pub(crate) fn choose(
        shards: &Shards,
        settings: &Arc<Settings>,
        now: i64,
        dialect: Option<Dialect>,
    ) -> Result<Self, Refusal> {
        assert!(shards.holds_all(), "a snapshot is cut while every shard stands still");
        let version = if shards.iter().any(|shard| shard.keyspace.has_field_expiry()) {
            Version::with_field_expiry(dialect.ok_or(Refusal::FieldExpiry)?)
        } else {
            Version::PLAIN
        };
        let mut sizes = vec![(0, 0); settings.databases];
        for (db, table) in shards.iter().flat_map(|shard| shard.keyspace.tables()) {
            let (keys, expiring) = &mut sizes[db.index()];
            *keys += table.len() as u64;
            *expiring += table.expiring() as u64;
        }
        let dialect = dialect.unwrap_or(Dialect::Redis);
        Ok(Self { version, dialect, settings: settings.clone(), now, sizes })
    }

    pub(super) fn keys(&self) -> u64 {
        self.sizes.iter().map(|(keys, _)| keys).sum()
    }

    pub(super) fn writer<'a>(&self) -> Writer<'a> {
        Writer::new(self.version, self.settings.rdbcompression).read_by(self.dialect)
    }

    /// Selects a database and gives its size. Valkey applies a size to the next key's database,
    /// so the sizes cannot all go at the start.
    pub(crate) fn introduce(&self, writer: &mut Writer<'_>, db: DbIndex) {
        let (keys, expiring) = self.sizes[db.index()];
        writer.select(db);
        writer.size_hint(keys, expiring);
    }

    #[inline]
    pub(crate) fn usage(&self, entry: &Entry) -> Usage {
        eviction::usage(entry.access(), &self.settings, self.now)
    }

    pub(crate) fn header(&self, plan: &Plan) -> Vec<u8> {
        let mut writer = self.writer();
        writer.magic();
        let own = [
            ("redis-ver", crate::config::REDIS_VERSION.into()),
            ("redis-bits", usize::BITS.to_string()),
            ("ctime", (self.now / 1000).to_string()),
            ("used-mem", memory::used().to_string()),
            ("headrace-ver", env!("CARGO_PKG_VERSION").into()),
        ];
        for (name, value) in own.iter().chain(&plan.aux) {
            writer.aux(name, value.as_bytes());
        }
        for source in plan.functions.iter() {
            writer.function(source);
        }
        writer.into_output()
    }
}

/// A sink with a running checksum. After a failure it drops the sink and ignores what follows.
pub(super) struct Output<'a> {
    sink: io::Result<Box<dyn Sink>>,
    checksum: Option<Checksum>,
    style: &'a Style,
    progress: &'a Progress,
}

impl<'a> Output<'a> {
    pub(super) fn new(sink: Box<dyn Sink>, style: &'a Style, progress: &'a Progress) -> Self {
        Self {
            sink: Ok(sink),
            checksum: style.settings.rdbchecksum.then(Checksum::default),
            style,
            progress,
        }
    }

    pub(super) fn has_failed(&self) -> bool {
        self.sink.is_err()
    }

    pub(super) fn fail(&mut self, error: io::Error) {
        if !self.has_failed() {
            self.sink = Err(error);
        }
    }

    pub(super) fn write(&mut self, bytes: &[u8]) {
        let Ok(sink) = &mut self.sink else { return };
        if let Some(checksum) = &mut self.checksum {
            checksum.update(bytes);
        }
        match sink.write(bytes) {
            Ok(()) => self.progress.advance(bytes.len(), 0),
            Err(error) => self.fail(error),
        }
    }

    /// Writes whatever `encode` makes, piece by piece.
    pub(super) fn stream(&mut self, encode: impl FnOnce(&mut Writer<'_>)) {
        let writer = self.style.writer();
        let drain = &mut |bytes: &[u8]| self.write(bytes);
        let mut writer = writer.draining_to(drain);
        encode(&mut writer);
        let rest = writer.into_output();
        self.write(&rest);
    }

    pub(super) fn finish(mut self) -> io::Result<Saved> {
        self.stream(|writer| writer.end());
        self.write(&self.checksum.as_ref().map_or(0, Checksum::value).to_le_bytes());
        self.sink?.finish()?;
        Ok(Saved { bytes: self.progress.bytes(), keys: self.style.keys() })
    }
}
