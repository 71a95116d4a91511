//! The stand-in for an RDB file: the real auxiliary fields, and the data in a few words.

use headrace::replication::Provenance;

use crate::oracle::{Data, Mark};

#[derive(Clone, Default)]
pub struct Snapshot {
    pub provenance: Option<Provenance>,
    pub data: Data,
    pub at: Option<Mark>,
}

impl Snapshot {
    pub fn encode(&self) -> Vec<u8> {
        let mut fields =
            vec![("keys", self.data.keys.to_string()), ("digest", self.data.digest.to_string())];
        fields.extend(self.provenance.iter().flat_map(Provenance::aux_fields));
        fields.extend(self.at.map(|at| ("mark", at.0.to_string())));
        let lines: String =
            fields.iter().map(|(name, value)| format!("{name}={value}\n")).collect();
        format!("REDIS\n{lines}END").into()
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let text = str::from_utf8(bytes).ok()?.strip_prefix("REDIS\n")?.strip_suffix("END")?;
        let field =
            |name: &str| text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix('='));
        Some(Self {
            provenance: Provenance::from_aux(|name| field(name).map(str::as_bytes)),
            data: Data {
                keys: field("keys")?.parse().ok()?,
                digest: field("digest")?.parse().ok()?,
            },
            at: field("mark").and_then(|mark| mark.parse().ok()).map(Mark),
        })
    }
}
