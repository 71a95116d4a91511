//! Parts of strings.

use super::{
    Context, Error, Expiry, Flags as F, Growth, INSPECTS_KEY, READS_KEY, Result, Spec, WRITES_KEY,
    arg,
};
use crate::config::EventClasses;
use crate::resp::Reply;

pub(super) const COMMANDS: &[Spec] = &[
    Spec::new("strlen", 2, strlen).flags(&[F::READONLY, F::FAST]).keys(INSPECTS_KEY).doc(
        "2.2.0",
        "key",
        "Counts the bytes of a string.",
    ),
    Spec::new("getrange", 4, getrange).flags(&[F::READONLY]).keys(READS_KEY).doc(
        "2.4.0",
        "key start end",
        "Gives a part of a string.",
    ),
    Spec::new("substr", 4, getrange).flags(&[F::READONLY]).keys(READS_KEY).doc(
        "1.0.0",
        "key start end",
        "Gives a part of a string, as GETRANGE does.",
    ),
    Spec::new("setrange", 4, setrange)
        .flags(&[F::WRITE, F::DENYOOM])
        .growth(Growth::TO_BYTE)
        .keys(WRITES_KEY)
        .doc(
            "2.2.0",
            "key offset value",
            "Overwrites a part of a string, padding it with zeros if need be.",
        ),
    Spec::new("append", 3, append).flags(&[F::WRITE, F::DENYOOM, F::FAST]).keys(WRITES_KEY).doc(
        "2.0.0",
        "key value",
        "Adds to the end of a string.",
    ),
];

fn strlen(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    reply.count(cx.read_string(args[1])?.map_or(0, <[u8]>::len));
    Ok(())
}

fn getrange(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let start = arg::int(args[2])?;
    let end = arg::int(args[3])?;
    let string = cx.read_string(args[1])?.unwrap_or_default();
    // Unlike in a list, an end that lies before the first byte stands for that byte.
    let end_inside = end.max(-(string.len() as i64));
    let reversed = start < 0 && start > end;
    let range = if reversed { 0..0 } else { arg::index_range(start, end_inside, string.len()) };
    reply.bulk(&string[range]);
    Ok(())
}

fn setrange(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let key = args[1];
    let patch = args[3];
    let offset =
        usize::try_from(arg::int(args[2])?).or(Err(Error::new("ERR offset is out of range")))?;
    let mut len = cx.find_string(key)?.map_or(0, <[u8]>::len);
    if !patch.is_empty() {
        let end = allowed_len(cx, offset + patch.len())?;
        len = len.max(end);
        let string = cx.write_string(key)?;
        string.lengthen(len);
        string.part_mut(offset..end).copy_from_slice(patch);
        cx.changed(key, EventClasses::STRING, "setrange");
    }
    reply.count(len);
    Ok(())
}

fn append(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let key = args[1];
    let tail = args[2];
    let old_len = cx.peek(key).map(|it| it.string().map(<[u8]>::len).ok_or(Error::WRONG_TYPE));
    if let Some(old_len) = old_len {
        let len = allowed_len(cx, old_len? + tail.len())?;
        let string = cx.write_string(key)?;
        string.lengthen(len);
        string.part_mut(len - tail.len()..len).copy_from_slice(tail);
        reply.count(len);
    } else {
        reply.count(tail.len());
        cx.set_string(key, tail, Expiry::Never);
    }
    cx.changed(key, EventClasses::STRING, "append");
    Ok(())
}

fn allowed_len(cx: &Context, len: usize) -> Result<usize> {
    if len <= cx.longest_string() { Ok(len) } else { Err(Error::TOO_LONG) }
}

#[cfg(test)]
mod tests {
    use crate::command::testing::Bench;

    #[test]
    fn ranges_are_clamped_as_in_redis() {
        let mut bench = Bench::default();
        bench.run("APPEND k abc");
        bench.run("APPEND k def");
        for (range, part) in [
            ("0 -1", "$6 abcdef"),
            ("-2 99", "$2 ef"),
            ("0 -99", "$1 a"),
            ("-50 -99", "$0"),
            ("4 2", "$0"),
            ("6 9", "$0"),
        ] {
            assert_eq!(bench.run(&format!("GETRANGE k {range}")), part, "{range}");
        }
    }

    #[test]
    fn setrange_pads_and_is_bounded() {
        let mut bench = Bench::default();
        assert_eq!(bench.run("SETRANGE k 2 ab"), ":4");
        assert_eq!(bench.run("GET k"), "$4 \0\0ab");
        assert!(bench.run("SETRANGE big 9223372036854775807 x").starts_with("-ERR string exceeds"));
        assert_eq!(bench.run("EXISTS big"), ":0");
    }
}

#[test]
fn no_setting_allows_a_string_that_a_snapshot_could_not_load() {
    let mut bench = super::testing::Bench::default();
    std::sync::Arc::make_mut(&mut bench.env.settings).proto_max_bulk_len = 8 << 30;
    assert!(bench.run("SETRANGE k 2147483648 x").starts_with("-ERR string exceeds"));
    assert!(bench.run("SETBIT k 17179869184 1").starts_with("-ERR bit offset"));
}
