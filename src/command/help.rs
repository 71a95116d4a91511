//! The reply of a container's `HELP` subcommand, made from the specs of its subcommands.

use super::Spec;
use crate::resp::Reply;

pub fn write<'a>(container: &str, specs: impl IntoIterator<Item = &'a Spec>, reply: &mut Reply) {
    let name = container.to_uppercase();
    let mut lines =
        vec![format!("{name} <subcommand> [<arg> [value] [opt] ...]. Subcommands are:")];
    for spec in specs {
        if let Some((_, own)) = spec.name.split_once('|').filter(|(parent, _)| *parent == container)
        {
            lines.push(format!("{} {}", own.to_uppercase(), spec.syntax).trim_end().into());
            lines.push(format!("    {}", spec.summary));
        }
    }
    reply.array(lines.len());
    for line in lines.iter() {
        reply.simple(line);
    }
}
