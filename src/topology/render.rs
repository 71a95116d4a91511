//! The tree as text, and as JSON.

use serde_json::{Value, json};

use super::probe::Fields;
use super::tree::{Member, Tree};

/// What is shown of one member, from its own `INFO` and its upstream's.
struct Status<'a> {
    server: Option<(&'static str, &'a str)>,
    role: Option<&'static str>,
    link: Option<&'static str>,
    down_seconds: Option<u64>,
    offset: Option<u64>,
    lag_bytes: Option<u64>,
    lag_millis: Option<u64>,
    seconds_since_ack: Option<u64>,
    sync: Option<Sync<'a>>,
    link_error: Option<&'a str>,
    error: Option<&'a str>,
}

struct Sync<'a> {
    phase: &'a str,
    bytes: Option<u64>,
    /// Unknown while a diskless snapshot arrives.
    percent: Option<f64>,
}

impl<'a> Status<'a> {
    fn of(tree: &'a Tree, member: &'a Member) -> Self {
        let info = member.info.as_ref().ok();
        let listing = member.listing.as_ref();
        let makes = [
            ("headrace", "headrace_version"),
            ("valkey", "valkey_version"),
            ("redis", "redis_version"),
        ];
        let role = match member.field("role") {
            Some("master") => Some("primary"),
            None if member.listing.is_none() => None,
            _ => Some("replica"),
        };
        let sync = Sync::of(info, listing);
        let online = listing.filter(|line| line.text("state") == Some("online"));
        let link = match member.field("master_link_status") {
            _ if role != Some("replica") => None,
            Some("up") => Some("up"),
            _ if sync.is_some() => Some("syncing"),
            None if online.is_some() => Some("up"),
            _ => Some("down"),
        };
        let online = online.filter(|_| link == Some("up"));
        let upstream = member.upstream.and_then(|index| tree.members[index].info.as_ref().ok());
        // Both offsets come from one `INFO`, and so from one moment.
        let lag = |line: &Fields| {
            Some(
                upstream?
                    .number::<u64>("master_repl_offset")?
                    .saturating_sub(line.number("offset")?),
            )
        };
        Self {
            server: makes.into_iter().find_map(|(make, field)| Some((make, member.field(field)?))),
            role,
            link,
            down_seconds: info.and_then(|info| info.number("master_link_down_since_seconds")),
            offset: info.and_then(|info| info.number("master_repl_offset")),
            lag_bytes: online.and_then(lag),
            lag_millis: online.and_then(|line| line.number("lag_ms")),
            seconds_since_ack: online.and_then(|line| line.number("lag")),
            sync,
            link_error: member.field("master_link_error").filter(|_| link != Some("up")),
            error: member.info.as_ref().err().map(String::as_str),
        }
    }

    fn link_text(&self) -> String {
        match (self.link, self.down_seconds) {
            (Some("down"), Some(seconds)) => format!("down {seconds} s"),
            (link, _) => link.unwrap_or("-").into(),
        }
    }

    fn lag_text(&self) -> String {
        let Some(bytes) = self.lag_bytes.map(size) else { return "-".into() };
        match (self.lag_millis, self.seconds_since_ack) {
            (Some(millis), _) => format!("{bytes}, {millis} ms"),
            (None, Some(seconds @ 2..)) => format!("{bytes}, silent {seconds} s"),
            _ => bytes,
        }
    }

    fn note(&self) -> String {
        let sync = self.sync.as_ref().map(|sync| {
            let bytes = sync.bytes.map(|bytes| format!(" {}", size(bytes))).unwrap_or_default();
            let percent = sync.percent.map(|it| format!(" ({it:.0}%)")).unwrap_or_default();
            format!("{}{bytes}{percent}", sync.phase)
        });
        let error = self.error.map(|error| format!("cannot ask: {error}"));
        Vec::from_iter(sync.into_iter().chain(self.link_error.map(String::from)).chain(error))
            .join("; ")
    }
}

impl<'a> Sync<'a> {
    fn of(info: Option<&'a Fields>, listing: Option<&'a Fields>) -> Option<Self> {
        let having = |flag| info.filter(|info| info.text(flag) == Some("1"));
        let measured = |phase, info: &Fields, done, total| {
            let bytes = info.number::<u64>(done);
            let total = info.number::<u64>(total).filter(|it| *it > 1);
            let percent =
                bytes.zip(total).map(|(bytes, total)| bytes as f64 * 100.0 / total as f64);
            Self { phase, bytes, percent }
        };
        if let Some(info) = having("loading").or(having("async_loading")) {
            return Some(measured("loading", info, "loading_loaded_bytes", "loading_total_bytes"));
        }
        let state = listing.and_then(|line| line.text("state")).filter(|state| *state != "online");
        match (having("master_sync_in_progress"), state) {
            (Some(info), _) => Some(measured(
                info.text("master_sync_phase").unwrap_or("receiving"),
                info,
                "master_sync_read_bytes",
                "master_sync_total_bytes",
            )),
            (None, Some("wait_bgsave")) => {
                Some(Self { phase: "waiting for the snapshot", bytes: None, percent: None })
            }
            (None, state) => state.map(|_| Self { phase: "receiving", bytes: None, percent: None }),
        }
    }
}

fn size(bytes: u64) -> String {
    match (bytes.max(1).ilog2() / 10) as usize {
        0 => format!("{bytes} B"),
        power => format!(
            "{:.1} {}iB",
            bytes as f64 / (1u64 << (10 * power)) as f64,
            &" KMGTPE"[power..=power]
        ),
    }
}

type Row = [String; 7];

pub(super) fn text(tree: &Tree) -> String {
    let mut rows = vec![["NODE", "SERVER", "ROLE", "LINK", "OFFSET", "LAG", ""].map(String::from)];
    add_rows(tree, 0, "", "", &mut rows);
    let widths: [usize; 7] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
    });
    let line = |row: &Row| {
        let cells = row
            .iter()
            .zip(widths)
            .map(|(cell, width)| format!("{cell}{}", " ".repeat(width - cell.chars().count() + 2)));
        cells.collect::<String>().trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

/// `branch` leads to this member, and `indent` to its replicas' branches.
fn add_rows(tree: &Tree, index: usize, branch: &str, indent: &str, rows: &mut Vec<Row>) {
    let member = &tree.members[index];
    let status = Status::of(tree, member);
    rows.push([
        format!("{branch}{}", member.address),
        status.server.map_or("-".into(), |(make, version)| format!("{make} {version}")),
        status.role.unwrap_or("-").into(),
        status.link_text(),
        status.offset.map_or("-".into(), |offset| offset.to_string()),
        status.lag_text(),
        status.note(),
    ]);
    let replicas = tree.replicas_of(index);
    for replica in &replicas {
        let (fork, stem) = if Some(replica) == replicas.last() {
            ("└─ ", "   ")
        } else {
            ("├─ ", "│  ")
        };
        add_rows(tree, *replica, &format!("{indent}{fork}"), &format!("{indent}{stem}"), rows);
    }
}

pub(super) fn json(tree: &Tree) -> Value {
    subtree(tree, 0)
}

fn subtree(tree: &Tree, index: usize) -> Value {
    let member = &tree.members[index];
    let status = Status::of(tree, member);
    let mut node = json!({
        "address": member.address.to_string(),
        "server": status.server.map(|(make, _)| make),
        "version": status.server.map(|(_, version)| version),
        "role": status.role,
        "link": status.link,
        "link_down_seconds": status.down_seconds,
        "link_error": status.link_error,
        "replication_id": member.field("master_replid"),
        "offset": status.offset,
        "lag_bytes": status.lag_bytes,
        "lag_ms": status.lag_millis,
        "seconds_since_ack": status.seconds_since_ack,
        "sync": status.sync.map(|it| json!({ "phase": it.phase, "bytes": it.bytes, "percent": it.percent })),
        "error": status.error,
    });
    node["replicas"] = tree.replicas_of(index).into_iter().map(|it| subtree(tree, it)).collect();
    node
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::topology::probe::Address;

    /// The tree from port `start`, among servers on host `h` that give these `INFO`s.
    fn drawn(start: u16, infos: &[(u16, &str)]) -> String {
        let ask = |address: &Address| {
            let (_, info) =
                infos.iter().find(|(port, _)| *port == address.port).ok_or("refused")?;
            Ok(Fields::parse(info, ' ', ':'))
        };
        text(&Tree::discover(&Address { host: "h".into(), port: start }, &ask).unwrap())
    }

    #[test]
    fn shows_lag_sync_progress_and_broken_links() {
        let infos = [
            (
                1,
                "redis_version:7.0 role:master master_repl_offset:5000 \
                 slave0:ip=127.0.0.1,port=2,state=online,offset=1928,lag=0,lag_ms=12 \
                 slave1:ip=h,port=3,state=send_bulk,offset=0,lag=0 slave2:ip=h,port=5,state=online,offset=5000,lag=9",
            ),
            (
                2,
                "role:slave master_host:h master_port:1 master_link_status:up master_repl_offset:1928",
            ),
            (
                3,
                "role:slave master_link_status:down master_sync_in_progress:1 \
                 master_sync_read_bytes:512 master_sync_total_bytes:2048",
            ),
            (
                4,
                "role:slave master_host:h master_port:2 master_link_status:down master_link_down_since_seconds:7",
            ),
        ];
        let expected = "\
NODE       SERVER     ROLE     LINK      OFFSET  LAG
h:1        redis 7.0  primary  -         5000    -
├─ h:2     -          replica  up        1928    3.0 KiB, 12 ms
│  └─ h:4  -          replica  down 7 s  -       -
├─ h:3     -          replica  syncing   -       -                receiving 512 B (25%)
└─ h:5     -          replica  up        -       0 B, silent 9 s  cannot ask: refused
";
        assert_eq!(drawn(4, &infos), expected);
    }

    #[test]
    fn a_circle_of_replicas_is_drawn_once() {
        let infos = [
            (1, "role:slave master_host:h master_port:2 slave0:ip=h,port=2"),
            (2, "role:slave master_host:h master_port:1 slave0:ip=h,port=1"),
        ];
        assert_eq!(drawn(1, &infos).lines().count(), 3);
    }
}
