//! Finding the tier of a recovered file whose volume name no tier has, because the config has changed since the crash.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::journal::FileRecord;
use super::reconcile::find;
use crate::backend::Backend;
use crate::names::Tree;
use crate::tier::Catalog;

/// Blocks. Changes `record` to name the tier that has the file now, and the file's path there.
pub fn relocate(record: &mut FileRecord, backend: &dyn Backend, catalog: &Catalog, trees: &[Arc<Tree>]) {
    if trees.iter().any(|tree| *tree.tier.fs.volume_name() == *record.tier) {
        return;
    }
    let found = if catalog.has_name(&record.tier) {
        find_on_same_filesystem(record, catalog, trees)
    } else {
        // Before there was a catalog, a volume's name was its tier's path, which may now be spelt another way.
        let real = backend.real_path(Path::new(&record.tier)).ok();
        let tree = trees.iter().find(|tree| real.as_ref() == Some(&tree.tier.fs.path));
        tree.map(|tree| (tree, PathBuf::from(&record.path)))
    };
    let Some((tree, path)) = found else { return };
    if let Some(renamed) = &mut record.renamed {
        renamed.from = path.with_file_name(Path::new(&renamed.from).file_name().unwrap_or_default()).into();
    }
    (record.tier, record.path) = ((*tree.tier.fs.volume_name()).into(), path.into());
}

/// The tier's directory may have been renamed, or the tier may now be a directory above or beneath it. In each case,
/// the file's new path is a tail of its old path on the filesystem.
fn find_on_same_filesystem<'a>(
    record: &FileRecord,
    catalog: &Catalog,
    trees: &'a [Arc<Tree>],
) -> Option<(&'a Arc<Tree>, PathBuf)> {
    let (filesystem, dir) = catalog.location(&record.tier)?;
    let old = dir.join(&record.path);
    let is_candidate = |tree: &&Arc<Tree>| {
        let (fs, trust) = (&tree.tier.fs, tree.tier.fs.root_trust());
        let is_same = catalog.location(&fs.volume_name()).is_some_and(|(other, _)| other == filesystem);
        is_same && trust.keeps_inode_numbers() && !trust.is_remote && !tree.tier.health.is_offline()
    };
    trees.iter().filter(is_candidate).find_map(|tree| {
        let mut tails = old.ancestors().skip(1).filter_map(|top| old.strip_prefix(top).ok());
        let path = tails.find(|tail| find(tree, tail, &record.base).is_ok_and(|found| found.is_some()))?;
        Some((tree, path.to_owned()))
    })
}
