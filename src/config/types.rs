//! The values of settings that are more than a number or a text.

use std::num::NonZeroUsize;

pub(crate) use super::syntax::Named;
use super::syntax::{Complaint, Phrase, parse_size};

macro_rules! choices {
    ($($(#[$doc:meta])* $name:ident { $first:ident = $text:literal, $($variant:ident = $word:literal),* })*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
        pub enum $name {
            #[default]
            $first,
            $($variant),*
        }

        impl Named for $name {
            const NAMES: &[(&str, Self)] = &[($text, Self::$first), $(($word, Self::$variant)),*];
        }
    )*};
}

choices! {
    LogLevel { Debug = "debug", Verbose = "verbose", Notice = "notice", Warning = "warning", Nothing = "nothing" }
    Supervised { Upstart = "upstart", Systemd = "systemd", Auto = "auto", No = "no" }
    /// Who may use a dangerous feature.
    Permission { No = "no", Yes = "yes", Local = "local" }
    TlsAuthClients { No = "no", Yes = "yes", Optional = "optional" }
    PubSubDefault { AllChannels = "allchannels", ResetChannels = "resetchannels" }
    AppendFsync { EverySec = "everysec", Always = "always", No = "no" }
    DisklessLoad { Disabled = "disabled", OnEmptyDb = "on-empty-db", SwapDb = "swapdb" }
    KeyScope { All = "all", Declared = "declared" }
    /// The two incompatible ways of writing a hash whose fields expire: that of Redis 7.4 and
    /// later, and that of Valkey 9.0 and later.
    Dialect { Redis = "redis", Valkey = "valkey" }
    MaxmemoryPolicy {
        VolatileLru = "volatile-lru", VolatileLfu = "volatile-lfu", VolatileRandom = "volatile-random",
        VolatileTtl = "volatile-ttl", AllKeysLru = "allkeys-lru", AllKeysLfu = "allkeys-lfu",
        AllKeysRandom = "allkeys-random", NoEviction = "noeviction"
    }
}

bitflags::bitflags! {
    /// Which keyspace notifications are sent.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct EventClasses: u16 {
        const KEYSPACE = 1;
        const KEYEVENT = 1 << 1;
        const GENERIC = 1 << 2;
        const STRING = 1 << 3;
        const LIST = 1 << 4;
        const SET = 1 << 5;
        const HASH = 1 << 6;
        const SORTED_SET = 1 << 7;
        const EXPIRED = 1 << 8;
        const EVICTED = 1 << 9;
        const STREAM = 1 << 10;
        const MODULE = 1 << 11;
        const KEY_MISS = 1 << 12;
        const NEW_KEY = 1 << 13;
    }

    /// How a signal shuts the server down: the options of `SHUTDOWN`.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct ShutdownOptions: u8 {
        const SAVE = 1;
        const NOSAVE = 1 << 1;
        const NOW = 1 << 2;
        const FORCE = 1 << 3;
    }
}

impl EventClasses {
    /// In the order in which Redis shows them. `A` is all from `g` to `d`.
    const LETTERS: [(char, Self); 15] = [
        ('A', Self::from_bits_retain(0b1111_1111_1100)),
        ('g', Self::GENERIC),
        ('$', Self::STRING),
        ('l', Self::LIST),
        ('s', Self::SET),
        ('h', Self::HASH),
        ('z', Self::SORTED_SET),
        ('x', Self::EXPIRED),
        ('e', Self::EVICTED),
        ('t', Self::STREAM),
        ('d', Self::MODULE),
        ('n', Self::NEW_KEY),
        ('K', Self::KEYSPACE),
        ('E', Self::KEYEVENT),
        ('m', Self::KEY_MISS),
    ];
}

impl Phrase for EventClasses {
    const GRAMMAR: &str = "letters of Ag$lshzxeKEtmdn";

    fn from_words(words: &[&str], _: &Self) -> Result<Self, Complaint> {
        let class = |letter| Self::LETTERS.iter().find(|it| it.0 == letter).map(|it| it.1);
        let classes = words.join(" ").chars().map(class).collect::<Option<_>>();
        classes.ok_or_else(|| "Invalid event class character. Use 'Ag$lshzxeKEtmdn'.".into())
    }

    fn to_words(&self) -> Vec<String> {
        let mut left = *self;
        let mut letters = String::new();
        for (letter, class) in Self::LETTERS {
            if left.contains(class) {
                left -= class;
                letters.push(letter);
            }
        }
        vec![letters]
    }
}

impl Phrase for ShutdownOptions {
    const GRAMMAR: &str = "default | [save|nosave] [now] [force]";

    fn from_words(words: &[&str], _: &Self) -> Result<Self, Complaint> {
        let option = |word: &&str| match word.to_uppercase().as_str() {
            "DEFAULT" => Some(Self::empty()),
            name => Self::from_name(name),
        };
        let options: Self = (words.iter().map(option).collect::<Option<_>>())
            .ok_or("argument(s) must be one of the following: default, save, nosave, now, force")?;
        if options.contains(Self::SAVE | Self::NOSAVE) {
            return Err("shutdown options SAVE and NOSAVE can't be used simultaneously".into());
        }
        Ok(options)
    }

    fn to_words(&self) -> Vec<String> {
        let names = self.iter_names().map(|(name, _)| name.to_lowercase());
        names.chain(self.is_empty().then(|| "default".into())).collect()
    }
}

/// A number of bytes, or a share of `maxmemory`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientMemory {
    Bytes(usize),
    Percent(u8),
}

impl ClientMemory {
    /// As in Redis, so that a mistyped limit can still be put right.
    const LEAST: usize = 128 << 10;

    /// The limit in bytes, if there is one.
    pub fn of(self, maxmemory: usize) -> Option<NonZeroUsize> {
        let bytes = match self {
            Self::Bytes(bytes) => bytes,
            Self::Percent(percent) => (maxmemory as u128 * u128::from(percent) / 100) as usize,
        };
        NonZeroUsize::new(bytes).and(NonZeroUsize::new(bytes.max(Self::LEAST)))
    }
}

impl Default for ClientMemory {
    fn default() -> Self {
        Self::Bytes(0)
    }
}

impl Phrase for ClientMemory {
    const GRAMMAR: &str = "size | percent%";

    fn from_words(words: &[&str], _: &Self) -> Result<Self, Complaint> {
        const MALFORMED: &str = "argument must be a memory or percent value";
        let [word] = words else { return Err(MALFORMED.into()) };
        match word.strip_suffix('%').map(str::parse::<u64>) {
            None => Ok(Self::Bytes(parse_size(word).ok_or(MALFORMED)? as usize)),
            Some(Ok(0)) => Ok(Self::Bytes(0)),
            Some(Ok(percent @ 1..=100)) => Ok(Self::Percent(percent as u8)),
            Some(Ok(_)) => Err("percentage argument must be less or equal to 100".into()),
            Some(Err(_)) => Err(MALFORMED.into()),
        }
    }

    fn to_words(&self) -> Vec<String> {
        match self {
            Self::Bytes(bytes) => vec![bytes.to_string()],
            Self::Percent(percent) => vec![format!("{percent}%")],
        }
    }
}

/// Save when so many seconds have passed and so many changes were made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SavePoint {
    pub seconds: u64,
    pub(crate) changes: u64,
}

impl Phrase for Vec<SavePoint> {
    const GRAMMAR: &str = "[seconds changes ...]";

    fn from_words(words: &[&str], _: &Self) -> Result<Self, Complaint> {
        let point = |pair: &[&str]| {
            let seconds = pair[0].parse().ok().filter(|seconds| *seconds > 0)?;
            Some(SavePoint { seconds, changes: pair.get(1)?.parse().ok()? })
        };
        words
            .chunks(2)
            .map(point)
            .collect::<Option<_>>()
            .ok_or_else(|| "Invalid save parameters".into())
    }

    fn to_words(&self) -> Vec<String> {
        self.iter().map(|point| format!("{} {}", point.seconds, point.changes)).collect()
    }
}

/// A server's address. A host name is resolved anew for every connection.
#[derive(Clone, Debug)]
pub struct Endpoint {
    pub host: String,
    pub port: u16,
}

impl PartialEq for Endpoint {
    fn eq(&self, other: &Self) -> bool {
        self.port == other.port && self.host.eq_ignore_ascii_case(&other.host)
    }
}

impl Eq for Endpoint {}

impl std::fmt::Display for Endpoint {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

impl Phrase for Option<Endpoint> {
    const GRAMMAR: &str = "host port";

    fn from_words(words: &[&str], _: &Self) -> Result<Self, Complaint> {
        match words {
            [] => Ok(None),
            [no, one] if no.eq_ignore_ascii_case("no") && one.eq_ignore_ascii_case("one") => {
                Ok(None)
            }
            [host, port] => Ok(Some(Endpoint {
                host: (*host).into(),
                port: port.parse().map_err(|_| "Invalid master port")?,
            })),
            _ => Err("wrong number of arguments".into()),
        }
    }

    fn to_words(&self) -> Vec<String> {
        self.iter().flat_map(|it| [it.host.clone(), it.port.to_string()]).collect()
    }
}

impl Phrase for Vec<String> {
    const GRAMMAR: &str = "[address ...]";

    fn from_words(words: &[&str], _: &Self) -> Result<Self, Complaint> {
        if words.len() > 16 {
            return Err("Too many bind addresses specified.".into());
        }
        Ok(words.iter().map(|word| (*word).into()).collect())
    }

    fn to_words(&self) -> Vec<String> {
        self.clone()
    }
}

impl Phrase for Vec<f64> {
    const GRAMMAR: &str = "[percentile ...]";

    fn from_words(words: &[&str], _: &Self) -> Result<Self, Complaint> {
        let percentile = |word: &&str| word.parse().ok().filter(|it| (0.0..=100.0).contains(it));
        let percentiles = words.iter().map(percentile).collect::<Option<_>>();
        percentiles.ok_or_else(|| "percentiles must be numbers between 0 and 100".into())
    }

    fn to_words(&self) -> Vec<String> {
        self.iter().map(f64::to_string).collect()
    }
}

/// A client is dropped past `hard`, or after `soft_seconds` past `soft`. Zero is no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Limit {
    pub hard: u64,
    pub soft: u64,
    pub soft_seconds: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Limits {
    pub(crate) normal: Limit,
    pub replica: Limit,
    pub(crate) pubsub: Limit,
}

impl Phrase for Limits {
    const GRAMMAR: &str = "normal|replica|pubsub hard soft seconds ...";

    fn from_words(words: &[&str], old: &Self) -> Result<Self, Complaint> {
        let (groups @ [_, ..], []) = words.as_chunks() else {
            return Err("Wrong number of arguments in buffer limit configuration.".into());
        };
        let mut limits = *old;
        for [class, hard, soft, seconds] in groups {
            let limit = match class.to_lowercase().as_str() {
                "normal" => &mut limits.normal,
                "replica" | "slave" => &mut limits.replica,
                "pubsub" => &mut limits.pubsub,
                _ => {
                    return Err(
                        "Invalid client class specified in buffer limit configuration.".into()
                    );
                }
            };
            let (Some(hard), Some(soft), Ok(seconds)) =
                (parse_size(hard), parse_size(soft), seconds.parse::<u32>())
            else {
                return Err(
                    "Error in hard, soft or soft_seconds setting in buffer limit configuration."
                        .into(),
                );
            };
            *limit = Limit { hard: hard as u64, soft: soft as u64, soft_seconds: seconds.into() };
        }
        Ok(limits)
    }

    fn to_words(&self) -> Vec<String> {
        [("normal", self.normal), ("slave", self.replica), ("pubsub", self.pubsub)]
            .map(|(class, it)| format!("{class} {} {} {}", it.hard, it.soft, it.soft_seconds))
            .into()
    }
}
