//! Settings, each declared once.

pub mod glob {
    pub fn matches(pattern: &[u8], text: &[u8], _ignore_case: bool) -> bool {
        pattern == b"*" || pattern == text
    }
}

pub fn split_arguments(line: &[u8]) -> Result<Vec<Vec<u8>>, std::convert::Infallible> {
    Ok(line.split(u8::is_ascii_whitespace).filter(|it| !it.is_empty()).map(Vec::from).collect())
}

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct EventClasses: u16 {
        const KEYSPACE = 1; const KEYEVENT = 2; const GENERIC = 4; const STRING = 8; const LIST = 16; const SET = 32;
        const HASH = 64; const SORTED_SET = 128; const EXPIRED = 256; const EVICTED = 512; const STREAM = 1024;
        const KEY_MISS = 2048; const NEW_KEY = 4096; const MODULE = 8192;
    }
}
#[derive(Clone, Debug, Default)]
pub struct Limit {
    pub hard: u64,
    pub soft: u64,
    pub soft_seconds: u64,
}
#[derive(Clone, Debug, Default)]
pub struct Limits {
    pub normal: Limit,
    pub pubsub: Limit,
}
#[derive(Clone, Debug)]
pub struct Settings {
    pub hash_max_listpack_entries: usize,
    pub hash_max_listpack_value: usize,
    pub set_max_intset_entries: usize,
    pub set_max_listpack_entries: usize,
    pub set_max_listpack_value: usize,
    pub zset_max_listpack_entries: usize,
    pub zset_max_listpack_value: usize,
    pub list_max_listpack_size: i64,
    pub hll_sparse_max_bytes: usize,
    pub rdbcompression: bool,
    pub rdbchecksum: bool,
    pub port: u16,
    pub bind: Vec<String>,
    pub shards: usize,
    pub databases: usize,
    pub pin_shards: bool,
    pub notify_keyspace_events: EventClasses,
    pub replicaof: Option<String>,
    pub client_output_buffer_limit: Limits,
    pub proto_max_bulk_len: usize,
    pub client_query_buffer_limit: usize,
    pub replica_read_only: bool,
    pub replica_serve_stale_data: bool,
    pub maxclients: usize,
    pub tcp_keepalive: u32,
    pub tcp_backlog: u32,
    pub timeout: u32,
    pub repl_backlog_size: u64,
    pub repl_backlog_disk_size: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            hash_max_listpack_entries: 128,
            hash_max_listpack_value: 64,
            set_max_intset_entries: 512,
            set_max_listpack_entries: 128,
            set_max_listpack_value: 64,
            zset_max_listpack_entries: 128,
            zset_max_listpack_value: 64,
            list_max_listpack_size: -2,
            hll_sparse_max_bytes: 3000,
            rdbcompression: true,
            rdbchecksum: true,
            port: 6379,
            bind: vec!["127.0.0.1".into()],
            shards: 0,
            databases: 16,
            pin_shards: true,
            notify_keyspace_events: EventClasses::empty(),
            replicaof: None,
            client_output_buffer_limit: Limits::default(),
            proto_max_bulk_len: 512 << 20,
            client_query_buffer_limit: 1 << 30,
            replica_read_only: true,
            replica_serve_stale_data: true,
            maxclients: 10000,
            tcp_keepalive: 300,
            tcp_backlog: 511,
            timeout: 0,
            repl_backlog_size: 1 << 20,
            repl_backlog_disk_size: 0,
        }
    }
}

pub enum Invocation {
    Serve { settings: Settings, file: Option<std::path::PathBuf>, notices: Vec<String> },
    Help,
    Version,
}

impl Invocation {
    pub fn parse(
        args: impl Iterator<Item = std::ffi::OsString>,
    ) -> Result<Self, std::num::ParseIntError> {
        let args: Vec<String> = args.map(|it| it.to_string_lossy().into()).collect();
        let mut settings = Settings::default();
        for pair in args.windows(2) {
            match pair[0].as_str() {
                "--port" => settings.port = pair[1].parse()?,
                "--shards" => settings.shards = pair[1].parse()?,
                "--pin-shards" => settings.pin_shards = pair[1] == "yes",
                _ => {}
            }
        }
        Ok(Self::Serve { settings, file: None, notices: Vec::new() })
    }
}

pub fn help() -> String {
    "headrace [--port N] [--shards N]\n".into()
}
