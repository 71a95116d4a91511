//! HyperLogLog: strings that estimate how many distinct elements they were given.

use super::{
    Access, Context, Error, Expiry, Flags as F, Growth, Keys, Result, Spec, WRITES_KEY, arg,
};
use crate::config::EventClasses;
use crate::resp::Reply;
use crate::store::hyperloglog::{Corrupt, REGISTERS, Registers, Sketch, sparse::Run};

/// A counter that turns dense takes six bits for each of 16,384 registers.
const DENSE_BYTES: usize = 12 << 10;

pub(super) const COMMANDS: &[Spec] = &[
    Spec::new("pfadd", -2, pfadd)
        .flags(&[F::WRITE, F::DENYOOM, F::FAST])
        .growth(Growth::AtMost(|_| DENSE_BYTES))
        .keys(WRITES_KEY)
        .doc("2.8.9", "key [element [element ...]]", "Counts elements in a HyperLogLog."),
    Spec::new("pfcount", -2, pfcount)
        .flags(&[F::READONLY, F::MAY_REPLICATE])
        .keys(&[Keys::range(1, -1, 1, Access::READ)])
        .doc(
            "2.8.9",
            "key [key ...]",
            "Estimates how many distinct elements HyperLogLogs have seen.",
        ),
    Spec::new("pfmerge", -2, pfmerge)
        .flags(&[F::WRITE, F::DENYOOM])
        .growth(Growth::AtMost(|_| DENSE_BYTES))
        .keys(&[Keys::at(1, Access::READ_WRITE), Keys::range(2, -1, 1, Access::READ)])
        .doc("2.8.9", "destkey [sourcekey [sourcekey ...]]", "Adds HyperLogLogs to another."),
    Spec::new("pfdebug", 3, pfdebug)
        .flags(&[F::WRITE, F::DENYOOM, F::ADMIN])
        .growth(Growth::AtMost(|_| DENSE_BYTES))
        .keys(&[Keys::at(2, Access::READ)])
        .doc(
            "2.8.9",
            "<GETREG|DECODE|ENCODING|TODENSE> key",
            "Shows or changes how a HyperLogLog is stored.",
        ),
    Spec::new("pfselftest", 1, pfselftest).flags(&[F::ADMIN]).doc(
        "2.8.9",
        "",
        "Checks that both HyperLogLog encodings agree and estimate well.",
    ),
];

const NOT_A_SKETCH: Error = Error::new("WRONGTYPE Key is not a valid HyperLogLog string value.");

impl From<Corrupt> for Error {
    fn from(_: Corrupt) -> Self {
        Self::new("INVALIDOBJ Corrupted HLL object detected")
    }
}

fn sketch(string: Option<&[u8]>) -> Result<Option<Sketch<&[u8]>>> {
    string.map(|string| Sketch::new(string).ok_or(NOT_A_SKETCH)).transpose()
}

/// The sketch to be changed, made empty if absent, and whether it was.
fn writable<'a>(cx: &'a mut Context, key: &[u8]) -> Result<(Sketch<&'a mut Vec<u8>>, bool)> {
    // Checked first, since any other string may be long, and preparing it for a write may copy it.
    let absent = match cx.peek(key) {
        Some(entry) => sketch(Some(entry.string().ok_or(Error::WRONG_TYPE)?))?.is_none(),
        None => true,
    };
    if absent {
        cx.set_string(key, Sketch::default().bytes(), Expiry::Never);
    }
    Ok((Sketch::new(cx.write_string(key)?.whole_mut()).ok_or(NOT_A_SKETCH)?, absent))
}

fn pfadd(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let sparse_limit = cx.settings.hll_sparse_max_bytes;
    let (mut sketch, created) = writable(cx, args[1])?;
    let changed = sketch.add(&args[2..], sparse_limit)? || created;
    if changed {
        sketch.mark_stale();
        cx.changed(args[1], EventClasses::STRING, "pfadd");
    }
    reply.count(changed.into());
    Ok(())
}

/// Merges the sketches at `keys` into `union`. Returns whether any is dense.
fn unite(cx: &mut Context, keys: &[&[u8]], union: &mut Registers) -> Result<bool> {
    let mut any_dense = false;
    for key in keys {
        if let Some(sketch) = sketch(cx.read_string(key)?)? {
            sketch.merge_into(union)?;
            any_dense |= sketch.is_dense();
        }
    }
    Ok(any_dense)
}

fn pfcount(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    if let [key] = args[1..] {
        reply.int(count_one(cx, key)?);
    } else {
        let mut union = Registers::default();
        unite(cx, &args[1..], &mut union)?;
        reply.int(union.estimate());
    }
    Ok(())
}

fn count_one(cx: &mut Context, key: &[u8]) -> Result<i64> {
    let Some(sketch) = sketch(cx.read_string(key)?)? else { return Ok(0) };
    if let Some(estimate) = sketch.cached_estimate() {
        return Ok(estimate);
    }
    let estimate = sketch.estimate()?;
    // The cache is part of the value, so on a replica only the primary's `PFCOUNT` may fill it.
    if cx.env.expires || cx.caller.replays {
        writable(cx, key)?.0.cache(estimate);
        cx.changed_quietly(key);
    }
    Ok(estimate)
}

fn pfmerge(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let mut union = Registers::default();
    let sparse_limit = cx.settings.hll_sparse_max_bytes;
    let any_dense = unite(cx, &args[1..], &mut union)?;
    let (mut destination, _) = writable(cx, args[1])?;
    if any_dense {
        destination.make_dense()?;
    }
    destination.absorb(&union, sparse_limit)?;
    cx.changed(args[1], EventClasses::STRING, "pfadd");
    reply.ok();
    Ok(())
}

fn pfdebug(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let key = args[2];
    let found = sketch(cx.find_string(key)?)?;
    let sketch = found.ok_or(Error::new("ERR The specified key does not exist"))?;
    match arg::keyword(args[1]).as_str() {
        "ENCODING" => reply.simple(if sketch.is_dense() { "dense" } else { "sparse" }),
        "DECODE" => {
            let runs = sketch.runs().ok_or(Error::new("ERR HLL encoding is not sparse"))?;
            reply.bulk(runs.map(describe).collect::<Vec<_>>().join(" "));
        }
        "GETREG" => {
            let mut registers = Registers::default();
            sketch.merge_into(&mut registers)?;
            make_dense(cx, key)?;
            reply.array(REGISTERS);
            for rank in registers.0.iter() {
                reply.count((*rank).into());
            }
        }
        "TODENSE" => reply.count(make_dense(cx, key)?.into()),
        _ => return Err(Error::quoting("ERR Unknown PFDEBUG subcommand '", args[1], "'")),
    }
    Ok(())
}

fn describe(run: Run) -> String {
    match run {
        Run { rank: 0, len, long: true } => format!("Z:{len}"),
        Run { rank: 0, len, long: false } => format!("z:{len}"),
        Run { rank, len, .. } => format!("v:{rank},{len}"),
    }
}

fn make_dense(cx: &mut Context, key: &[u8]) -> Result<bool> {
    let converted = writable(cx, key)?.0.make_dense()?;
    if converted {
        cx.changed_quietly(key);
    }
    Ok(converted)
}

fn pfselftest(cx: &mut Context, _: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let mut growing = Sketch::default();
    let mut dense = Sketch::default();
    dense.make_dense()?;
    // Six standard errors.
    let tolerance = 6.0 * 1.04 / (REGISTERS as f64).sqrt();
    for count in 1..=1_u32 << 18 {
        for sketch in [&mut growing, &mut dense] {
            sketch.add(&[&count.to_le_bytes()], cx.settings.hll_sparse_max_bytes)?;
        }
        if count.is_power_of_two() {
            let estimate = dense.estimate()?;
            let count = f64::from(count);
            if growing.estimate()? != estimate {
                return Err(Error::new("TESTFAILED dense/sparse disagree"));
            }
            if (estimate as f64 - count).abs() > (count * tolerance).ceil() {
                return Err(Error::owned(format!("TESTFAILED {count} estimated as {estimate}")));
            }
        }
    }
    reply.ok();
    Ok(())
}

#[cfg(test)]
mod tests {
    use crate::command::testing::Bench;

    #[test]
    fn only_a_primary_caches_an_estimate_and_it_logs_that() {
        let mut bench = Bench::default();
        bench.run("PFADD k a b c");
        for (is_primary, logged) in [(false, ""), (true, "PFCOUNT k"), (true, "")] {
            bench.env.expires = is_primary;
            assert_eq!((&*bench.run("PFCOUNT k"), &*bench.logged()), (":3", logged));
        }
    }

    #[test]
    fn adding_to_a_corrupt_sketch_changes_nothing() {
        let mut bench = Bench::default();
        // Its one run covers only the first half of the registers.
        let corrupt = b"HYLL\x01\0\0\0\0\0\0\0\0\0\0\0\x5f\xff";
        bench.context().set_string(b"k", corrupt, crate::command::Expiry::Never);
        for elements in ["a b c d e f", "f e d c b a", "b c d e f a"] {
            assert!(bench.run(&format!("PFADD k {elements}")).starts_with("-INVALIDOBJ"));
            assert_eq!(bench.context().read_string(b"k"), Ok(Some(&corrupt[..])));
        }
    }
}
