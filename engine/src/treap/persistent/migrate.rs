//! Moves a root to other types or another encoding, by building a new tree and committing it in
//! place of the old.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::pager::Node;
use super::root::RootState;
use super::{Options, PersistentTreapMap, PersistentTreapSet, codec};
use crate::locks::Locks;
use crate::schema::Schema;
use crate::store::ObjectId;
use crate::treap::priority::Priorities;
use crate::treap::tree::{Side, Tree};
use crate::volume::RootHandle;
use crate::volume::object::Object;
use crate::{BlobId, Error, Result, RootKind, Volume};

impl<K, V, L: Locks> PersistentTreapMap<K, V, L>
where
    K: Ord + Serialize + DeserializeOwned,
    V: Serialize + DeserializeOwned,
{
    /// Replaces each entry of the map called `name` with what `convert` makes of it, in one commit,
    /// and opens the result. The types may change, and so may the order of the keys. The payloads
    /// take the [encoding](Options::encoding) in `options`, if it has one.
    ///
    /// After an error or a crash the root is wholly as it was or wholly new; see
    /// [`Volume::persist`]. It must not be open. The new map is all in memory until the commit.
    ///
    /// `convert` is shown the entries in their old order, and two may not get the same key. Each
    /// keeps its priority. A blob that no new payload holds is freed.
    ///
    /// ```
    /// use treefall_engine::treap::{Options, PersistentTreapMap};
    /// use treefall_engine::{Error, Volume, store::MemoryStore};
    ///
    /// let volume = Volume::with_store(MemoryStore::new())?;
    /// let stock = PersistentTreapMap::open_in(&volume, "stock", Options::new())?;
    /// stock.insert("fig".to_owned(), 7u32)?;
    /// stock.persist()?;
    /// drop(stock);
    ///
    /// type Stock = PersistentTreapMap<String, i64>;
    /// let stock = match Stock::open_in(&volume, "stock", Options::new()) {
    ///     Err(Error::WrongType(_)) => {
    ///         Stock::migrate_in(&volume, "stock", Options::new(), |fruit, count: u32| {
    ///             Ok::<_, Error>((fruit, count.into()))
    ///         })?
    ///     }
    ///     opened => opened?,
    /// };
    /// assert_eq!(stock.get("fig")?, Some(7));
    /// # Ok::<(), Error>(())
    /// ```
    pub fn migrate_in<J: DeserializeOwned, U: DeserializeOwned, E: From<Error>>(
        volume: &Volume<L>,
        name: &str,
        options: Options,
        convert: impl FnMut(J, U) -> Result<(K, V), E>,
    ) -> Result<Self, E> {
        Self::migrate_as(volume, name, RootKind::TreapMap, options, convert)
    }

    fn migrate_as<J: DeserializeOwned, U: DeserializeOwned, E: From<Error>>(
        volume: &Volume<L>,
        name: &str,
        kind: RootKind,
        options: Options,
        mut convert: impl FnMut(J, U) -> Result<(K, V), E>,
    ) -> Result<Self, E> {
        volume.check_writable()?;
        let (handle, root) = RootHandle::open(volume, name, kind)?;
        let root = root.ok_or_else(|| Error::NoSuchRoot(name.to_owned()))?;
        let (position, old) = RootState::open::<J, U, L>(&handle, &root, None)?;
        let schema = Schema::new::<K, V>(options.encoding.unwrap_or(old.encoding));
        let (tree, priorities) = (Tree::new(None, 0), Priorities::resume(position));
        let map = Self::assemble(handle, tree, priorities, options, schema);

        let (mut ancestors, mut next) = (Vec::new(), root.object);
        loop {
            while let Some(id) = next {
                let node = map.take_over::<J, U>(id, &old)?;
                next = node[Side::Left].id;
                ancestors.push(node);
            }
            let Some(node) = ancestors.pop() else { break };
            next = node[Side::Right].id;
            let (key, payload) = convert(node.key, node.payload)?;
            if (map.insert_with_priority(key, payload, node.priority)?).is_some() {
                let cause = format!("the migration of {name:?} gives two entries the same key");
                return Err(Error::InvalidInput(cause).into());
            }
        }
        map.persist()?;
        Ok(map)
    }

    /// Reads a node of the old tree, which the next commit frees, as it does the node's blobs
    /// unless a new entry takes them.
    fn take_over<J: DeserializeOwned, U: DeserializeOwned>(
        &self,
        id: ObjectId,
        schema: &Schema,
    ) -> Result<Node<J, U>> {
        let mut buffer = Vec::new();
        let object = Object::read(self.root.volume.store(), id, &mut buffer)?;
        let node = codec::decode(&object, schema)?;
        let children = node.children.iter().filter(|it| it.id.is_some()).count();
        let state = &mut self.writing()?.state;
        state.tree.superseded.push(id);
        (state.blobs).release(object.references().skip(children).map(BlobId));
        Ok(node)
    }
}

impl<K: Ord + Serialize + DeserializeOwned, L: Locks> PersistentTreapSet<K, L> {
    /// Replaces each key of the set called `name` with what `convert` makes of it, in one commit,
    /// and opens the result. See [`PersistentTreapMap::migrate_in`].
    pub fn migrate_in<J: DeserializeOwned, E: From<Error>>(
        volume: &Volume<L>,
        name: &str,
        options: Options,
        mut convert: impl FnMut(J) -> Result<K, E>,
    ) -> Result<Self, E> {
        let convert = |key, ()| Ok((convert(key)?, ()));
        PersistentTreapMap::migrate_as(volume, name, RootKind::TreapSet, options, convert).map(Self)
    }
}
