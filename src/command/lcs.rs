//! The longest common subsequence of two strings.

use super::{Access, Context, Error, Flags as F, Keys, Result, Spec, arg};
use crate::resp::Reply;

pub(super) const COMMANDS: &[Spec] = &[Spec::new("lcs", -3, lcs)
    .flags(&[F::READONLY])
    .keys(&[Keys::range(1, 2, 1, Access::READ)])
    .doc(
        "7.0.0",
        "key1 key2 [LEN] [IDX] [MINMATCHLEN min-match-len] [WITHMATCHLEN]",
        "Finds the longest common subsequence of two strings.",
    )];

/// A stretch of the subsequence that is unbroken in both strings.
#[derive(Clone, Copy, Debug)]
struct Run {
    starts: [usize; 2],
    len: usize,
}

fn lcs(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let keys = [args[1], args[2]];
    if keys.map(|key| cx.read_string(key).is_err()).contains(&true) {
        return Err(Error::new("ERR The specified keys must contain string values"));
    }
    let mut only_len = false;
    let mut indexes = false;
    let mut run_lens = false;
    let mut shortest = 0;
    let mut options = args[3..].iter();
    while let Some(option) = options.next() {
        match arg::keyword(option).as_str() {
            "LEN" => only_len = true,
            "IDX" => indexes = true,
            "WITHMATCHLEN" => run_lens = true,
            "MINMATCHLEN" => shortest = arg::int(arg::next(&mut options)?)?.max(0) as usize,
            _ => return Err(Error::SYNTAX),
        }
    }
    if only_len && indexes {
        return Err(Error::new(
            "ERR If you want both the length and indexes, please just use IDX.",
        ));
    }
    let [a, b] = keys.map(|key| cx.peek(key).and_then(|entry| entry.string()).unwrap_or_default());
    let mut runs = common_runs(a, b, cx.settings.proto_max_bulk_len)?;
    let len = runs.iter().map(|run| run.len).sum();
    if indexes {
        runs.retain(|run| run.len >= shortest);
        reply.map(2);
        reply.bulk("matches");
        write_runs(&runs, run_lens, reply);
        reply.bulk("len");
        reply.count(len);
    } else if only_len {
        reply.count(len);
    } else {
        let parts: Vec<_> = runs.iter().rev().map(|run| &a[run.starts[0]..][..run.len]).collect();
        reply.bulk(parts.concat());
    }
    Ok(())
}

fn write_runs(runs: &[Run], with_lens: bool, reply: &mut Reply) {
    reply.array(runs.len());
    for run in runs {
        reply.array(2 + usize::from(with_lens));
        for start in run.starts {
            reply.array(2);
            reply.count(start);
            reply.count(start + run.len - 1);
        }
        if with_lens {
            reply.count(run.len);
        }
    }
}

/// The subsequence, last run first. Of several that are equally long, the one that Redis picks.
fn common_runs(a: &[u8], b: &[u8], max_bytes: usize) -> Result<Vec<Run>> {
    // Redis keeps four bytes for each pair of prefixes, and so refuses these sizes. One bit is enough.
    let cells = (a.len() + 1).saturating_mul(b.len() + 1);
    if cells > max_bytes / 4 {
        return Err(Error::new(
            "ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len",
        ));
    }
    // Where the prefixes end differently: whether the first string's last byte is the one to drop.
    let mut drops_first = vec![0u64; cells.div_ceil(64)];
    let mut lengths = vec![0u32; b.len()];
    for (i, x) in a.iter().enumerate() {
        let mut diagonal = 0;
        let mut left = 0;
        for (j, (y, length)) in b.iter().zip(&mut lengths).enumerate() {
            let above = *length;
            let cell = i * b.len() + j;
            drops_first[cell / 64] |= u64::from(above > left) << (cell % 64);
            *length = if x == y { diagonal + 1 } else { above.max(left) };
            diagonal = above;
            left = *length;
        }
    }
    let mut runs = Vec::new();
    let mut a = a;
    let mut rest = b;
    while !a.is_empty() && !rest.is_empty() {
        let len = a.iter().rev().zip(rest.iter().rev()).take_while(|(x, y)| x == y).count();
        let cell = (a.len() - 1) * b.len() + rest.len() - 1;
        let (from_a, from_b) = match len {
            0 if drops_first[cell / 64] >> (cell % 64) & 1 == 1 => (1, 0),
            0 => (0, 1),
            _ => (len, len),
        };
        a = &a[..a.len() - from_a];
        rest = &rest[..rest.len() - from_b];
        if len > 0 {
            runs.push(Run { starts: [a.len(), rest.len()], len });
        }
    }
    Ok(runs)
}

#[cfg(test)]
mod tests {
    use crate::command::testing::Bench;

    #[test]
    fn runs_are_listed_from_the_end() {
        let mut bench = Bench::default();
        bench.run("MSET a headrace b heat_trace");
        assert_eq!(bench.run("LCS a b"), "$7 hearace");
        assert_eq!(bench.run("LCS a missing LEN"), ":0");
        assert_eq!(
            bench.run("LCS a b IDX MINMATCHLEN 4 WITHMATCHLEN"),
            "*4 $7 matches *1 *3 *2 :4 :7 *2 :6 :9 :4 $3 len :7"
        );
    }
}
