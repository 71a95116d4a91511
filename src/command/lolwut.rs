//! `LOLWUT`: a picture, and the server's version.

use super::{Context, Flags as F, Result, Spec, arg};
use crate::resp::Reply;

pub(super) const COMMANDS: &[Spec] = &[Spec::new("lolwut", -1, lolwut)
    .flags(&[F::READONLY, F::FAST])
    .doc("5.0.0", "[VERSION version]", "Draws flowing water, and gives the server's version.")];

const COLUMNS: usize = 64;
const ROWS: usize = 9;
const RIPPLES: &[u8] = b"  ..--~~==";

fn lolwut(_: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let seed = match args {
        [_, word, version, ..] if arg::is(word, "VERSION") => arg::int(version)?,
        _ => fastrand::i64(..),
    };
    let phase = fastrand::Rng::with_seed(seed as u64).f64() * std::f64::consts::TAU;
    let mut picture = Vec::new();
    for row in 0..ROWS {
        picture.extend((0..COLUMNS).map(|column| {
            let x = column as f64;
            let y = row as f64;
            let height = (x / 4.0 + 2.0 * (y / 2.0 + x / 17.0 + phase).sin()).sin();
            RIPPLES[((height + 1.0) / 2.0 * (RIPPLES.len() - 1) as f64).round() as usize]
        }));
        picture.push(b'\n');
    }
    picture.extend(concat!("Headrace ver. ", env!("CARGO_PKG_VERSION"), "\n").bytes());
    reply.text(picture);
    Ok(())
}
