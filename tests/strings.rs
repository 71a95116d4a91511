//! The string commands whose answers are intricate, on random input beside a real Redis.

mod support;

use fastrand::Rng;
use support::{Server, seed, words};

fn assert_answers_as_redis(rounds: usize, mut round: impl FnMut(&mut Rng) -> Vec<String>) {
    let seed = seed();
    let mut rng = Rng::with_seed(seed);
    let lines: Vec<_> = (0..rounds).flat_map(|_| round(&mut rng)).collect();
    let commands: Vec<_> = lines.iter().map(|line| words(line)).collect();
    let [ours, theirs] = [Server::headrace(2), Server::redis()]
        .map(|server| server.start().client().try_pipeline(&commands).unwrap());
    for (index, (ours, theirs)) in ours.iter().zip(&theirs).enumerate() {
        assert_eq!(ours, theirs, "{:?} with seed {seed}", &lines[index.saturating_sub(2)..=index]);
    }
}

fn text(rng: &mut Rng, alphabet: &str, longest: usize) -> String {
    (0..rng.usize(1..=longest))
        .filter_map(|_| rng.choice(alphabet.as_bytes()))
        .map(|&it| char::from(it))
        .collect()
}

/// Elsewhere Redis's `long double` is another type.
#[cfg(target_arch = "x86_64")]
#[test]
fn floats_are_read_added_and_printed_alike() {
    fn number(rng: &mut Rng) -> String {
        let sign = if rng.bool() { "-" } else { "" };
        let digits = text(rng, "0123456789", 22);
        match rng.u8(..40) {
            0 => format!("{sign}{digits}e{}", rng.i32(4905..4935)),
            1 | 2 => format!("{sign}{digits}e-{}", rng.i32(4930..4980)),
            3..6 => text(rng, "01.e-+xpinf", 5),
            // Few set bits, far apart, make ties.
            6..16 => format!("{sign}0x{}p{}", text(rng, "00000018f", 19), rng.i32(-80..10)),
            16..26 => format!("{sign}{digits}e{}", rng.i32(-30..10)),
            _ => format!("{sign}{}.{digits}", rng.u32(..1000)),
        }
    }
    assert_answers_as_redis(2000, |rng| {
        vec![
            format!("SET n {}", number(rng)),
            format!("INCRBYFLOAT n {}", number(rng)),
            format!("INCRBYFLOAT n {}", number(rng)),
            format!("HINCRBYFLOAT h {} {}.{}", rng.u8(..20), rng.i16(..), rng.u16(..)),
        ]
    });
}

#[test]
fn the_same_common_subsequence_is_chosen() {
    assert_answers_as_redis(500, |rng| {
        vec![
            format!("MSET a {} b {}", text(rng, "abc", 20), text(rng, "abcd", 20)),
            "LCS a b".into(),
            format!("LCS a b IDX WITHMATCHLEN MINMATCHLEN {}", rng.i8(-1..4)),
        ]
    });
}

#[test]
fn ranges_are_clamped_alike() {
    assert_answers_as_redis(1000, |rng| {
        vec![
            format!("SET s {}", text(rng, "abcdef", 6)),
            format!("SETRANGE s {} {}", rng.i8(-1..8), text(rng, "xy", 2)),
            format!("GETRANGE {} {} {}", text(rng, "sssz", 1), rng.i8(-12..12), rng.i8(-12..12)),
        ]
    });
}
