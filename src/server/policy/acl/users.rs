//! The table of users.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashbrown::HashMap;

use super::user::User;

/// Never used twice, so a connection of a deleted user cannot pass for a later one's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct UserId(u64);

impl UserId {
    pub(crate) const DEFAULT: Self = Self(0);

    /// The first users have a bit each, for the quickest check. The rest are looked up.
    #[inline]
    fn bit(self) -> u64 {
        u64::from(self.0 < 64) << (self.0 % 64)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Users {
    ids: Arc<BTreeMap<Vec<u8>, UserId>>,
    /// Each with whether it is unrestricted.
    users: Arc<HashMap<UserId, (Arc<User>, bool)>>,
    /// By [`UserId::bit`].
    unrestricted: u64,
    next_id: u64,
    /// Grows with each change.
    pub version: u64,
}

impl Default for Users {
    fn default() -> Self {
        let (ids, users) = Default::default();
        let mut users = Self { ids, users, unrestricted: 0, next_id: 0, version: 0 };
        users.put(User::open_default());
        users
    }
}

impl Users {
    /// True only for a user that may do everything, though not for every such user.
    #[inline]
    pub(crate) fn is_surely_unrestricted(&self, id: UserId) -> bool {
        self.unrestricted & id.bit() != 0
    }

    pub(crate) fn get(&self, id: UserId) -> Option<&User> {
        self.users.get(&id).map(|(user, _)| &**user)
    }

    /// The user, and whether it may do everything.
    #[inline]
    pub(super) fn get_rated(&self, id: UserId) -> Option<(&User, bool)> {
        self.users.get(&id).map(|(user, unrestricted)| (&**user, *unrestricted))
    }

    pub(crate) fn id_of(&self, name: &[u8]) -> Option<UserId> {
        self.ids.get(name).copied()
    }

    pub(crate) fn named(&self, name: &[u8]) -> Option<&User> {
        self.get(self.id_of(name)?)
    }

    pub(crate) fn default_user(&self) -> &User {
        self.get(UserId::DEFAULT).expect("the default user is never removed")
    }

    /// Whether a new connection is logged in without `AUTH`.
    pub(crate) fn is_open(&self) -> bool {
        let default = self.default_user();
        default.enabled && default.needs_no_password
    }

    /// In the order of their names.
    pub(crate) fn iter(&self) -> impl ExactSizeIterator<Item = &User> {
        self.ids.values().map(|id| &*self.users[id].0)
    }

    /// Adds the user, or replaces the one with its name, whose connections become its own.
    pub(crate) fn put(&mut self, user: User) {
        let id = *Arc::make_mut(&mut self.ids).entry(user.name.clone()).or_insert_with(|| {
            self.next_id += 1;
            UserId(self.next_id - 1)
        });
        let unrestricted = user.is_unrestricted();
        self.unrestricted &= !id.bit();
        self.unrestricted |= if unrestricted { id.bit() } else { 0 };
        Arc::make_mut(&mut self.users).insert(id, (Arc::new(user), unrestricted));
        self.version += 1;
    }

    /// Returns whether there was such a user, other than the default one.
    pub(crate) fn remove(&mut self, name: &[u8]) -> bool {
        let Some(id) = self.id_of(name).filter(|id| *id != UserId::DEFAULT) else { return false };
        Arc::make_mut(&mut self.ids).remove(name);
        Arc::make_mut(&mut self.users).remove(&id);
        self.unrestricted &= !id.bit();
        self.version += 1;
        true
    }

    /// Leaves exactly these users, and the default one.
    pub(crate) fn replace_all(&mut self, users: Vec<User>) {
        let kept: hashbrown::HashSet<_> = users.iter().map(|user| user.name.clone()).collect();
        for name in self.ids.clone().keys().filter(|name| !kept.contains(*name)) {
            self.remove(name);
        }
        for user in users {
            self.put(user);
        }
    }
}
