//! LZF, the compression of long strings.
//!
//! ```text
//! 000LLLLL                      L + 1 literal bytes follow
//! LLLDDDDD DDDDDDDD             repeat L + 2 bytes from D + 1 bytes back
//! 111DDDDD LLLLLLLL DDDDDDDD    repeat L + 9 bytes
//! ```

const MAX_LITERALS: usize = 32;
const MIN_MATCH: usize = 3;
const MAX_MATCH: usize = 264;
const MAX_DISTANCE: usize = 1 << 13;
const TABLE_BITS: u32 = 12;

/// Replaces `output` by the `len` bytes that `input` stands for, if it does. The output grows only
/// as the input really expands, whatever `len` claims.
pub(crate) fn decompress(mut input: &[u8], len: usize, output: &mut Vec<u8>) -> Option<()> {
    output.clear();
    while let Some((&control, rest)) = input.split_first() {
        let control = usize::from(control);
        if control < MAX_LITERALS {
            let (literals, rest) = rest.split_at_checked(control + 1)?;
            output.extend_from_slice(literals);
            input = rest;
        } else {
            let (extra, low, rest) = match (control >> 5, rest) {
                (7, [extra, low, rest @ ..]) => (*extra, *low, rest),
                (..7, [low, rest @ ..]) => (0, *low, rest),
                _ => return None,
            };
            let distance = ((control & 31) << 8 | usize::from(low)) + 1;
            repeat(output, distance, (control >> 5) + usize::from(extra) + 2)?;
            input = rest;
        }
        if output.len() > len {
            return None;
        }
    }
    (output.len() == len).then_some(())
}

#[inline]
fn repeat(output: &mut Vec<u8>, distance: usize, count: usize) -> Option<()> {
    let from = output.len().checked_sub(distance)?;
    let end = output.len() + count;
    if distance == 1 {
        output.resize(end, output[from]);
    }
    // A repeat may overlap its own output: each copy doubles what there is to copy from.
    while output.len() < end {
        let piece = (output.len() - from).min(end - output.len());
        output.extend_from_within(from..from + piece);
    }
    Some(())
}

#[derive(Debug, Default)]
pub(crate) struct Compressor {
    /// Where each hash of three bytes was last seen. It is not cleared between strings, because
    /// a candidate is compared before it is used.
    seen: Vec<u32>,
    output: Vec<u8>,
}

impl Compressor {
    /// The compressed form, if it takes at most `limit` bytes.
    pub(crate) fn compress(&mut self, input: &[u8], limit: usize) -> Option<&[u8]> {
        self.seen.resize(1 << TABLE_BITS, 0);
        self.output.clear();
        let mut at = 0;
        let mut literals_from = 0;
        while at + 4 <= input.len() {
            let triple = triple_at(input, at);
            let slot =
                &mut self.seen[(triple.wrapping_mul(0x9E37_79B1) >> (32 - TABLE_BITS)) as usize];
            let earlier = std::mem::replace(slot, at as u32) as usize;
            if earlier >= at || at - earlier > MAX_DISTANCE || triple_at(input, earlier) != triple {
                // Stride faster the longer nothing matches: such data seldom compresses.
                at += 1 + ((at - literals_from) >> 5).min(16);
                continue;
            }
            let len = common_prefix(&input[earlier..], &input[at..input.len().min(at + MAX_MATCH)]);
            self.put_literals(&input[literals_from..at]);
            self.put_repeat(at - earlier, len);
            at += len;
            literals_from = at;
        }
        if self.output.len() + input.len() - literals_from > limit {
            return None;
        }
        self.put_literals(&input[literals_from..]);
        (self.output.len() <= limit).then_some(&self.output)
    }

    #[inline]
    fn put_literals(&mut self, literals: &[u8]) {
        for run in literals.chunks(MAX_LITERALS) {
            self.output.push(run.len() as u8 - 1);
            self.output.extend_from_slice(run);
        }
    }

    #[inline]
    fn put_repeat(&mut self, distance: usize, len: usize) {
        debug_assert!((MIN_MATCH..=MAX_MATCH).contains(&len));
        let [high, low] = (distance as u16 - 1).to_be_bytes();
        match len - 2 {
            short @ ..7 => self.output.extend_from_slice(&[(short as u8) << 5 | high, low]),
            long => self.output.extend_from_slice(&[7 << 5 | high, (long - 7) as u8, low]),
        }
    }
}

#[inline]
fn triple_at(input: &[u8], at: usize) -> u32 {
    input[at..].first_chunk().map_or(0, |word| u32::from_le_bytes(*word) << 8)
}

#[inline]
fn common_prefix(a: &[u8], b: &[u8]) -> usize {
    let words = a.as_chunks::<8>().0.iter().zip(b.as_chunks::<8>().0);
    let whole = 8 * words.take_while(|(a, b)| a == b).count();
    whole + a[whole..].iter().zip(&b[whole..]).take_while(|(a, b)| a == b).count()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_compressed_comes_back() {
        let mut compressor = Compressor::default();
        let mut output = Vec::new();
        for seed in 0..300 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let alphabet = rng.u8(1..);
            let longest_run = 1 << rng.u32(..10);
            let mut input = Vec::new();
            for _ in 0..rng.usize(..300) {
                input.extend(std::iter::repeat_n(rng.u8(..alphabet), rng.usize(1..=longest_run)));
            }
            let packed = compressor.compress(&input, usize::MAX).unwrap();
            assert_eq!(decompress(packed, input.len(), &mut output), Some(()), "seed {seed}");
            assert_eq!(output, input, "seed {seed}");
        }
    }

    #[test]
    fn a_false_length_or_distance_is_refused() {
        let output = &mut Vec::new();
        assert_eq!(decompress(&[0, b'a', 0x20, 0], 4, output), Some(()));
        assert_eq!(decompress(&[0, b'a', 0x20, 0], usize::MAX, output), None);
        assert_eq!(decompress(&[0, b'a', 0x20, 0], 3, output), None);
        assert_eq!(decompress(&[0, b'a', 0x20, 1], 4, output), None);
    }
}
