//! The CRC-64 that ends a file and a `DUMP` payload.

use crc_fast::{CrcAlgorithm, Digest};

#[derive(Clone, Debug)]
pub struct Checksum(Digest);

impl Default for Checksum {
    fn default() -> Self {
        Self(Digest::new(CrcAlgorithm::Crc64Redis))
    }
}

impl Checksum {
    pub fn of(bytes: &[u8]) -> u64 {
        crc_fast::checksum(CrcAlgorithm::Crc64Redis, bytes)
    }

    pub fn update(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    pub fn value(&self) -> u64 {
        self.0.finalize()
    }
}

#[test]
fn the_checksum_is_redis_s_however_the_input_is_split() {
    assert_eq!(Checksum::of(b"123456789"), 0xE9C6_D914_C4B8_D9CA);
    let bytes: Vec<u8> = (0..5000u32).map(|n| ((n * n) >> 3) as u8).collect();
    let mut checksum = Checksum::default();
    for piece in bytes.chunks(777) {
        checksum.update(piece);
    }
    assert_eq!(checksum.value(), Checksum::of(&bytes));
}
