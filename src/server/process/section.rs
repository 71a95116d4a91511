//! The format of `INFO`, in which each part of the server describes itself.

use std::fmt::{Display, Write};

#[derive(Default)]
pub(crate) struct Section(String);

impl Section {
    /// Begins the next section of the same reply.
    pub(crate) fn title(&mut self, title: &str) {
        let gap = if self.0.is_empty() { "" } else { "\r\n" };
        let _ = write!(self.0, "{gap}# {title}\r\n");
    }

    /// A value may hold a user's text, which must not be able to end the line.
    pub(crate) fn field(&mut self, name: impl Display, value: impl Display) {
        let start = self.0.len();
        let _ = write!(self.0, "{name}:{value}");
        if self.0[start..].contains(char::is_control) {
            let line = self.0.split_off(start);
            self.0 += &line.replace(char::is_control, " ");
        }
        self.0 += "\r\n";
    }

    /// A number of bytes, and the same for people.
    pub(crate) fn size(&mut self, name: &str, bytes: u64) {
        self.field(name, bytes);
        let human = match (bytes.max(1).ilog2() / 10) as usize {
            0 => format!("{bytes}B"),
            power => format!(
                "{:.2}{}",
                bytes as f64 / (1u64 << (10 * power)) as f64,
                &" KMGTPE"[power..=power]
            ),
        };
        self.field(format_args!("{name}_human"), human);
    }

    pub(crate) fn into_text(self) -> String {
        self.0
    }
}
