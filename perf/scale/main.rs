//! How throughput grows with a second shard, under a load that costs almost nothing.
//!
//! On a small host redis-benchmark is the limit, not the server. Here requests are prepared in a
//! file and sent with `sendfile`, and replies are counted without being copied.

mod flood;
mod jobs;
mod primary;
mod server;
mod workloads;

use std::path::PathBuf;
use std::time::Duration;

use server::{Make, Server};
use workloads::{WORKLOADS, Workload};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

const USAGE: &str = "usage: perf/scaling [--runs 3] [--seconds 2] [--only COLUMN]... \
    [--against OTHER_HEADRACE] [ROW]...";

/// One column of the table.
struct Contender {
    title: String,
    make: Make,
    /// How many servers share the load, and no data.
    servers: usize,
}

#[derive(Clone, Copy)]
struct Figure {
    per_second: f64,
    cpu_micros: f64,
}

struct Options {
    runs: usize,
    duration: Duration,
    contenders: Vec<Contender>,
    workloads: Vec<&'static Workload>,
}

impl Options {
    fn parse() -> Result<Self> {
        let mut options = Self {
            runs: 3,
            duration: Duration::from_secs(2),
            contenders: contenders(),
            workloads: Vec::new(),
        };
        let mut only = Vec::new();
        let mut words = std::env::args().skip(1);
        while let Some(word) = words.next() {
            let mut value = || words.next().ok_or(USAGE);
            match word.as_str() {
                "--runs" => options.runs = value()?.parse::<usize>()?.max(1),
                "--seconds" => options.duration = Duration::try_from_secs_f64(value()?.parse()?)?,
                "--only" => only.push(value()?),
                "--against" => options.contenders.extend(headraces("other, ", value()?.into())),
                name => match WORKLOADS.iter().find(|it| it.name == name) {
                    Some(workload) => options.workloads.push(workload),
                    None => {
                        let names = Vec::from_iter(WORKLOADS.iter().map(|it| it.name));
                        return Err(format!("{USAGE}; rows: {}", names.join(" ")).into());
                    }
                },
            }
        }
        if !only.is_empty() {
            options.contenders.retain(|it| only.iter().any(|part| it.title.contains(part)));
        }
        if options.workloads.is_empty() {
            options.workloads.extend(WORKLOADS);
        }
        Ok(options)
    }
}

fn headraces(prefix: &str, program: PathBuf) -> [Contender; 2] {
    [(1, "1 shard"), (2, "2 shards")].map(|(shards, title)| Contender {
        title: format!("{prefix}{title}"),
        make: Make::Headrace { program: program.clone(), shards },
        servers: 1,
    })
}

fn contenders() -> Vec<Contender> {
    let peers = PathBuf::from(std::env::var_os("HEADRACE_PEERS").unwrap_or(".peers".into()));
    let program = PathBuf::from("target/release/headrace");
    let peer = |title: &str, path| Contender {
        title: title.into(),
        make: Make::Peer { program: peers.join(path) },
        servers: 1,
    };
    let mut all =
        vec![peer("Valkey", "valkey/valkey-server"), peer("Redis 8", "redis8/redis-server")];
    all.extend(headraces("", program.clone()));
    all.push(Contender {
        title: "Apart".into(),
        make: Make::Headrace { program, shards: 1 },
        servers: 2,
    });
    all
}

fn measure(contender: &Contender, workload: &Workload, duration: Duration) -> Result<Figure> {
    let start = |index| Server::start(&contender.make, index, workload, contender.servers);
    let servers = (0..contender.servers).map(start).collect::<Result<Vec<_>>>()?;
    workload.measure(&servers, duration)
}

fn main() -> Result<()> {
    let Options { runs, duration, contenders, workloads } = Options::parse()?;
    let titles = Vec::from_iter(contenders.iter().map(|it| it.title.as_str()));
    println!("| Work | {} |\n|{}", titles.join(" | "), " --- |".repeat(titles.len() + 1));
    for workload in workloads {
        let mut figures = vec![Vec::new(); contenders.len()];
        for run in 0..runs {
            // None always goes first.
            for place in 0..contenders.len() {
                let index = (place + run) % contenders.len();
                figures[index].push(measure(&contenders[index], workload, duration)?);
            }
        }
        let cells = figures.iter_mut().map(|runs| {
            runs.sort_by(|a, b| a.per_second.total_cmp(&b.per_second));
            let Figure { per_second, cpu_micros } = runs[runs.len() / 2];
            format!("{}k/s, {} µs", three_digits(per_second / 1000.0), three_digits(cpu_micros))
        });
        println!("| {} | {} |", workload.title, Vec::from_iter(cells).join(" | "));
    }
    Ok(())
}

fn three_digits(number: f64) -> String {
    let decimals = (2.0 - number.max(1.0).log10().floor()).max(0.0) as usize;
    format!("{number:.decimals$}")
}
