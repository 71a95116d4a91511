//! Every setting that has an effect. Its name is its field's, with dashes.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::setting::{Declaration, Traits};
use super::syntax::{Choice, Int, Octal, Path, Place, Size, Syntax, Text, Words, YesNo};
use super::types::*;

const INT: i64 = i32::MAX as i64;
const LONG: i64 = i64::MAX;
const PORT: Int = Int(0, 65535);

/// `field: type = default, syntax [, TRAIT]... [=> "other name"];`, under a section's title.
macro_rules! settings {
    ($($section:literal {$(
        $(#[doc = $help:literal])+
        $field:ident: $type:ty = $default:literal, $syntax:expr $(, $trait:ident)* $(=> $alias:literal)? ;
    )*})*) => {
        #[derive(Clone)]
        pub struct Settings {
            $($($(#[doc = $help])+ pub $field: $type,)*)*
            /// The words of each `user` line, which declare an ACL user.
            pub users: Vec<Vec<Vec<u8>>>,
            /// The values given to settings that have no effect here.
            pub inert: BTreeMap<&'static str, Vec<u8>>,
        }

        impl Settings {
            pub(super) fn blank() -> Self {
                Self { $($($field: Default::default(),)*)* users: Vec::new(), inert: BTreeMap::new() }
            }
        }

        pub(super) static DECLARATIONS: &[Declaration] = &[$($(Declaration {
            section: $section,
            field: stringify!($field),
            aliases: &[$($alias)?],
            default: $default,
            help: concat!($($help),+),
            traits: Traits::empty()$(.union(Traits::$trait))*,
            splits: splits::<$type, _>(&$syntax),
            describe: || Syntax::<$type>::describe(&$syntax),
            show: |settings| $syntax.show(&settings.$field),
            parse: |settings, text| $syntax.parse(text, &settings.$field).map(|it| settings.$field = it),
        },)*)*];
    };
}

/// What the store and its snapshots can hold. Two such strings fit in the 4 GB of a packed sequence.
pub(crate) const LONGEST_STRING: usize = 2000 << 20;

impl Settings {
    #[inline]
    pub(crate) fn longest_string(&self) -> usize {
        self.proto_max_bulk_len.min(LONGEST_STRING)
    }
}

const fn splits<T, S: Syntax<T>>(_: &S) -> bool {
    S::SPLITS
}

settings! {
    "Shards" {
        /// Threads that serve, each with a share of the keys. 0 is one for each usable CPU.
        shards: usize = "0", Int(0, 256), FIXED;
        /// Pins each shard to a CPU.
        pin_shards: bool = "yes", YesNo, FIXED;
        /// Does without transparent huge pages, which saves a little memory and costs speed.
        disable_thp: bool = "no", YesNo, FIXED;
        /// The number of databases.
        databases: usize = "16", Int(1, 65536), FIXED;
    }
    "Network" {
        /// Addresses to listen on. `*` is all of IPv4, and `::*` all of IPv6. One that starts with `-` is skipped if the host lacks it.
        bind: Vec<String> = "127.0.0.1 -::1", Words;
        /// The TCP port. 0 is none.
        port: u16 = "6379", PORT;
        /// Connections that may wait to be accepted.
        tcp_backlog: u32 = "511", Int(0, INT), FIXED;
        /// Seconds of silence before TCP probes a client, for connections accepted from then on. 0 is never.
        tcp_keepalive: u32 = "300", Int(0, INT);
        /// A Unix socket to listen on.
        unixsocket: Option<PathBuf> = "", Path, FIXED;
        /// The Unix socket's permissions. 0 leaves them to the umask.
        unixsocketperm: u32 = "0", Octal, FIXED;
    }
    "TLS" {
        /// The port for TLS. 0 is none.
        tls_port: u16 = "0", PORT;
        /// The server's certificate chain, in PEM.
        tls_cert_file: Option<PathBuf> = "", Path;
        /// The private key of `tls-cert-file`, in PEM.
        tls_key_file: Option<PathBuf> = "", Path;
        /// The certificate shown to a primary, if not the server's.
        tls_client_cert_file: Option<PathBuf> = "", Path;
        /// The private key of `tls-client-cert-file`.
        tls_client_key_file: Option<PathBuf> = "", Path;
        /// The authorities that peers' certificates must come from.
        tls_ca_cert_file: Option<PathBuf> = "", Path;
        /// A directory of more such authorities.
        tls_ca_cert_dir: Option<PathBuf> = "", Path;
        /// Whether clients must show a certificate.
        tls_auth_clients: TlsAuthClients = "yes", Choice;
        /// Connects to the primary with TLS.
        tls_replication: bool = "no", YesNo;
        /// `TLSv1.2`, `TLSv1.3` or both. Empty is both.
        tls_protocols: String = "", Text;
    }
    "Access" {
        /// While the default user has no password, accepts only loopback and Unix socket clients.
        protected_mode: bool = "yes", YesNo;
        /// The default user's password.
        requirepass: Vec<u8> = "", Text, SECRET;
        /// A file of ACL users.
        aclfile: Option<PathBuf> = "", Path, FIXED;
        /// Entries that `ACL LOG` keeps.
        acllog_max_len: usize = "128", Int(0, LONG);
        /// The channels that a new user may use.
        acl_pubsub_default: PubSubDefault = "resetchannels", Choice;
        /// Who may run `DEBUG`.
        enable_debug_command: Permission = "no", Choice, FIXED;
        /// Who may change `dir` and `dbfilename`.
        enable_protected_configs: Permission = "no", Choice, FIXED;
    }
    "Limits" {
        /// Connections at once.
        maxclients: usize = "10000", Int(1, u32::MAX as i64);
        /// Seconds after which an idle client is closed. 0 is never.
        timeout: u32 = "0", Int(0, INT);
        /// The longest argument or string. More than 2000mb counts as that.
        proto_max_bulk_len: usize = "512mb", Size(1 << 20);
        /// Input that a client may have waiting.
        client_query_buffer_limit: usize = "1gb", Size(1 << 20);
        /// Output that a client may have waiting. A replica may always lag by the whole backlog.
        client_output_buffer_limit: Limits = "normal 0 0 0 replica 256mb 64mb 60 pubsub 32mb 8mb 60", Words;
        /// Keys that `CLIENT TRACKING` remembers. 0 is no limit.
        tracking_table_max_keys: usize = "1000000", Int(0, LONG);
    }
    "Memory" {
        /// Memory past which keys are evicted or writes refused. Buffers and the log do not count. 0 is no limit.
        maxmemory: usize = "0", Size(0);
        /// Which keys are evicted.
        maxmemory_policy: MaxmemoryPolicy = "noeviction", Choice;
        /// Keys compared to choose one to evict.
        maxmemory_samples: usize = "5", Int(1, 64);
        /// Memory of all clients past which the largest are closed. 0 is no limit.
        maxmemory_clients: ClientMemory = "0", Words;
        /// A replica leaves eviction to its primary.
        replica_ignore_maxmemory: bool = "yes", YesNo => "slave-ignore-maxmemory";
        /// Moves data out of sparse pages, so that they can go back to the system.
        activedefrag: bool = "yes", YesNo;
        /// Defragments only when more than this is resident but not in use.
        active_defrag_ignore_bytes: usize = "32mb", Size(1);
        /// Defragments only when the unused memory is also more than this percentage of the memory in use.
        active_defrag_threshold_lower: u32 = "10", Int(0, 1000);
        /// The most of each core's time that defragmenting takes, in percent.
        active_defrag_cycle_max: u32 = "25", Int(1, 99);
        /// How slowly a key's access frequency rises.
        lfu_log_factor: u32 = "10", Int(0, INT);
        /// Minutes without access that lower a key's frequency by one.
        lfu_decay_time: u32 = "1", Int(0, INT);
        /// Fields up to which a hash is compact.
        hash_max_listpack_entries: usize = "512", Int(0, LONG) => "hash-max-ziplist-entries";
        /// The longest field or value of a compact hash.
        hash_max_listpack_value: usize = "64", Size(0) => "hash-max-ziplist-value";
        /// Members up to which a set of integers is compact.
        set_max_intset_entries: usize = "512", Int(0, LONG);
        /// Members up to which any other set is compact.
        set_max_listpack_entries: usize = "128", Int(0, LONG);
        /// The longest member of a compact set.
        set_max_listpack_value: usize = "64", Size(0);
        /// Members up to which a sorted set is compact.
        zset_max_listpack_entries: usize = "128", Int(0, LONG) => "zset-max-ziplist-entries";
        /// The longest member of a compact sorted set.
        zset_max_listpack_value: usize = "64", Size(0) => "zset-max-ziplist-value";
        /// The largest list that `OBJECT ENCODING` calls a listpack, in elements. The values -1 to -5 mean 4, 8, 16, 32 and 64 KB.
        list_max_listpack_size: i64 = "-2", Int(-INT, INT) => "list-max-ziplist-size";
        /// Entries in a chunk of a stream, which `~` trims whole. 0 is no limit.
        stream_node_max_entries: usize = "100", Int(0, LONG);
        /// Bytes in a chunk of a stream. 0 is no limit.
        stream_node_max_bytes: usize = "4096", Size(0);
        /// Bytes up to which a HyperLogLog is sparse.
        hll_sparse_max_bytes: usize = "3000", Size(0);
    }
    "Snapshots" {
        /// The working directory, which holds the dump file and the log.
        dir: PathBuf = ".", Place::Directory, PROTECTED;
        /// The dump file.
        dbfilename: PathBuf = "dump.rdb", Place::FileName, PROTECTED;
        /// Saves after so many seconds if there were so many changes.
        save: Vec<SavePoint> = "3600 1 300 100 60 10000", Words;
        /// Refuses writes after a failed save, if there are save points.
        stop_writes_on_bgsave_error: bool = "yes", YesNo;
        /// Compresses strings in snapshots.
        rdbcompression: bool = "yes", YesNo;
        /// Writes and verifies snapshots' checksums.
        rdbchecksum: bool = "yes", YesNo, FIXED;
        /// Whose format files and `DUMP` use for hash field expiry: Redis 7.4's or Valkey 9's.
        rdb_field_expiry_format: Dialect = "redis", Choice;
    }
    "The append-only log" {
        /// Keeps every write on disk, and restarts from there.
        appendonly: bool = "no", YesNo;
        /// When the log is synced: before each reply, each second, or as the kernel likes.
        appendfsync: AppendFsync = "everysec", Choice;
        /// The directory within `dir` for the log's files.
        log_dirname: PathBuf = "headrace-log", Place::FileName, FIXED;
        /// Compacts the log when it has grown by this share of its snapshot. 0 is never.
        auto_aof_rewrite_percentage: u64 = "100", Int(0, INT);
        /// The least size at which the log is compacted.
        auto_aof_rewrite_min_size: u64 = "64mb", Size(0);
        /// Cuts a torn tail off at the start. With `no`, it refuses the start.
        aof_load_truncated: bool = "yes", YesNo;
        /// The name of Redis's append-only file, for importing and exporting it.
        appendfilename: PathBuf = "appendonly.aof", Place::FileName, FIXED;
        /// The directory within `dir` for Redis's append-only files.
        appenddirname: PathBuf = "appendonlydir", Place::FileName, FIXED;
    }
    "Replication: as a replica" {
        /// The server to follow. `REPLICAOF` changes it.
        replicaof: Option<Endpoint> = "", Words, FIXED => "slaveof";
        /// The user to authenticate as.
        masteruser: Vec<u8> = "", Text, SECRET => "primaryuser";
        /// The password with which a replica logs in to its primary.
        masterauth: Vec<u8> = "", Text, SECRET => "primaryauth";
        /// Refuses writes from clients. With `no`, they stay local.
        replica_read_only: bool = "yes", YesNo => "slave-read-only";
        /// Serves reads while the link is down.
        replica_serve_stale_data: bool = "yes", YesNo => "slave-serve-stale-data";
        /// Sentinel promotes the lowest first, and 0 never.
        replica_priority: u32 = "100", Int(0, INT) => "slave-priority";
        /// Whether Sentinel tells clients of this replica.
        replica_announced: bool = "yes", YesNo;
        /// The address under which the primary lists this replica.
        replica_announce_ip: String = "", Text => "slave-announce-ip";
        /// The port under which the primary lists this replica. 0 is the real one.
        replica_announce_port: u16 = "0", PORT => "slave-announce-port";
        /// With `swapdb`, the old data serves reads while the new loads beside it. Otherwise a snapshot is checked into a file before the old data is dropped.
        repl_diskless_load: DisklessLoad = "disabled", Choice;
        /// Memory for the stream that arrives beside a snapshot. The rest goes to disk.
        replica_full_sync_buffer_limit: usize = "64mb", Size(0);
        /// Refuses an automatic full sync from an unrelated history that would drop over 90% of the keys.
        replica_wipe_protection: bool = "yes", YesNo;
    }
    "Replication: as a source" {
        /// The newest part of the backlog, which is in memory.
        repl_backlog_size: u64 = "1mb", Size(1);
        /// The older part of the backlog, which is on disk. 0 turns it off.
        repl_backlog_disk_size: u64 = "1gb", Size(0);
        /// Seconds without a replica after which a primary drops its backlog. 0 is never.
        repl_backlog_ttl: u64 = "3600", Int(0, INT);
        /// Former replication IDs that replicas can resume from.
        repl_id_history: usize = "16", Int(1, 1024);
        /// Sends a snapshot as it is made. With `no`, it is written whole first.
        repl_diskless_sync: bool = "yes", YesNo;
        /// Seconds to wait for more replicas to share a diskless snapshot.
        repl_diskless_sync_delay: u64 = "5", Int(0, INT);
        /// Starts a diskless snapshot early once so many replicas are waiting. 0 always waits for the whole delay.
        repl_diskless_sync_max_replicas: usize = "0", Int(0, INT);
        /// Moves snapshots on a connection of their own, with Headrace and Valkey peers.
        dual_channel_replication_enabled: bool = "yes", YesNo;
        /// Sends hash field expiry to replicas that announce no version. Set it if they are Redis 7.4, and not if any is older.
        repl_unversioned_field_expiry: bool = "no", YesNo;
        /// Microseconds for which small writes are gathered for a replica, under a sustained load. 0 sends every write at once.
        repl_send_interval: u64 = "200", Int(0, 100_000);
        /// Seconds between keep-alives to replicas.
        repl_ping_replica_period: u64 = "10", Int(1, INT) => "repl-ping-slave-period";
        /// Seconds of silence after which either side drops a link.
        repl_timeout: u64 = "60", Int(1, INT);
    }
    "Durability" {
        /// Microseconds for which a core polls for an acknowledgement instead of sleeping. 0 never polls.
        ack_poll_time: u64 = "100", Int(0, 10_000);
        /// Refuses writes unless so many replicas are in touch.
        min_replicas_to_write: usize = "0", Int(0, INT) => "min-slaves-to-write";
        /// Seconds since its last ACK for which a replica is in touch. 0 turns the check off.
        min_replicas_max_lag: u64 = "10", Int(0, INT) => "min-slaves-max-lag";
        /// Answers a write, or reveals it, only when so many replicas have it.
        sync_replicas: usize = "0", Int(0, INT);
        /// Milliseconds after which a reply that `sync-replicas` holds becomes an error. 0 is never.
        sync_replicas_timeout: u64 = "5000", Int(0, INT);
    }
    "Scripts" {
        /// Milliseconds after which a running script makes other clients get `BUSY`.
        busy_reply_threshold: u64 = "5000", Int(0, LONG) => "lua-time-limit";
        /// With `declared`, a script stops only the shards of the keys that it names, and may touch no other shard.
        script_key_scope: KeyScope = "all", Choice;
        /// How much memory one run of a script or function may take. 0 is no limit.
        script_max_memory: usize = "1gb", Size(0);
    }
    "Monitoring" {
        /// The least important messages that are logged.
        loglevel: LogLevel = "notice", Choice;
        /// The file for the server's log. Empty is standard output.
        logfile: Option<PathBuf> = "", Path, FIXED;
        /// The keyspace events that are published.
        notify_keyspace_events: EventClasses = "", Words;
        /// Microseconds from which a command enters the slow log. -1 is never.
        slowlog_log_slower_than: i64 = "10000", Int(-1, LONG) => "commandlog-execution-slower-than";
        /// Entries that the slow log keeps.
        slowlog_max_len: usize = "128", Int(0, LONG) => "commandlog-slow-execution-max-len";
        /// Milliseconds from which `LATENCY` records an event. 0 is never.
        latency_monitor_threshold: u64 = "0", Int(0, LONG);
        /// Keeps a latency histogram for each command.
        latency_tracking: bool = "yes", YesNo;
        /// The percentiles of `INFO latencystats`.
        latency_tracking_info_percentiles: Vec<f64> = "50 99 99.9", Words;
    }
    "The process" {
        /// Runs in the background.
        daemonize: bool = "no", YesNo, FIXED;
        /// The supervisor to report readiness to.
        supervised: Supervised = "no", Choice, FIXED;
        /// A file for the process ID.
        pidfile: Option<PathBuf> = "", Path, FIXED;
        /// Seconds that a shutdown waits for replicas to catch up.
        shutdown_timeout: u64 = "10", Int(0, INT);
        /// How SIGTERM shuts the server down.
        shutdown_on_sigterm: ShutdownOptions = "default", Words;
        /// How SIGINT shuts the server down.
        shutdown_on_sigint: ShutdownOptions = "default", Words;
    }
}
