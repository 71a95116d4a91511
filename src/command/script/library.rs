//! Function libraries as all cores share them: their source, and what it registers.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashbrown::HashMap;
use smallvec::SmallVec;

use super::header::{self, ScriptFlags};
use crate::command::{Error, Result};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Function {
    pub name: Box<[u8]>,
    pub description: Option<Box<[u8]>>,
    pub flags: ScriptFlags,
}

#[derive(Debug)]
pub(crate) struct Library {
    pub name: Box<[u8]>,
    pub source: Box<[u8]>,
    pub functions: Vec<Function>,
}

impl Library {
    /// The name that the first line of `source` gives.
    pub(crate) fn name_in(source: &[u8]) -> Result<Box<[u8]>> {
        header::library_name(source)
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Libraries {
    by_name: BTreeMap<Box<[u8]>, Arc<Library>>,
    /// By name in lower case: each function's library, and its place there.
    functions: HashMap<Box<[u8]>, (Arc<Library>, usize)>,
}

impl Libraries {
    pub(crate) fn iter(&self) -> impl ExactSizeIterator<Item = &Arc<Library>> {
        self.by_name.values()
    }

    pub(crate) fn get(&self, name: &[u8]) -> Option<&Arc<Library>> {
        self.by_name.get(name)
    }

    pub(crate) fn function_count(&self) -> usize {
        self.functions.len()
    }

    /// A function, by its name in any letter case.
    pub(crate) fn find(&self, name: &[u8]) -> Option<(&Arc<Library>, usize)> {
        let name: SmallVec<[u8; 64]> = name.iter().map(u8::to_ascii_lowercase).collect();
        self.functions.get(&name[..]).map(|(library, index)| (library, *index))
    }

    /// With `replace`, the new libraries take the place of those with the same names.
    pub(crate) fn with(mut self, new: Vec<Library>, replace: bool) -> Result<Self> {
        for library in new.iter().filter(|_| replace) {
            self.remove(&library.name);
        }
        for library in new.into_iter().map(Arc::new) {
            if self.by_name.insert(library.name.clone(), library.clone()).is_some() {
                return Err(Error::quoting("ERR Library ", &library.name, " already exists"));
            }
            for (index, function) in library.functions.iter().enumerate() {
                let name = function.name.to_ascii_lowercase().into();
                if self.functions.insert(name, (library.clone(), index)).is_some() {
                    return Err(Error::quoting("ERR Function ", &function.name, " already exists"));
                }
            }
        }
        Ok(self)
    }

    pub(crate) fn remove(&mut self, name: &[u8]) -> bool {
        let Some(library) = self.by_name.remove(name) else { return false };
        for function in &library.functions {
            self.functions.remove(&function.name.to_ascii_lowercase()[..]);
        }
        true
    }
}
