//! `tierfs rescue`

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, Mode, OFlags, ResolveFlags};
use serde::Serialize;

use super::output::{Outcome, print};
use super::pool_argument::PoolArgument;
use crate::base::text::{bytes, cause, shown, table, unshown};
use crate::control::{Client, Status};
use crate::writeback::{Note, RESCUED_PREFIX};

const COPY_BYTES: u64 = 1 << 20;
/// Keeps the open of a FIFO from waiting for a reader.
const NONBLOCK: i32 = OFlags::NONBLOCK.bits() as i32;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("action"))]
pub struct Arguments {
    #[command(flatten)]
    pool: PoolArgument,
    /// Make a new file, --to, of the file as it is now with these writes laid over it
    #[arg(long, value_name = "ID", group = "action", requires = "to")]
    save: Option<String>,
    /// Lay these writes over their file, or over --to, and then delete them
    #[arg(long, value_name = "ID", group = "action")]
    apply: Option<String>,
    /// Delete these writes
    #[arg(long, value_name = "ID", group = "action")]
    discard: Option<String>,
    /// Set aside the pending writes whose disk is not in the pool, in place of waiting for it
    #[arg(long, group = "action")]
    give_up: bool,
    /// Print the list as JSON
    #[arg(long, group = "action")]
    json: bool,
    /// The file for --save or --apply
    #[arg(long, value_name = "FILE", conflicts_with_all = ["discard", "give_up", "json"])]
    to: Option<PathBuf>,
}

/// One file's writes that were set aside.
struct Rescued {
    id: String,
    /// The sparse file that has the bytes.
    data: PathBuf,
    note: Note,
    /// The file's path in the mounted pool, if that is known.
    target: Option<PathBuf>,
}

/// What `--json` prints. Fields may be added; none may go or change its meaning.
#[derive(Serialize)]
struct Row {
    id: String,
    path: String,
    bytes: u64,
    ranges: usize,
}

fn naming(path: &Path) -> impl Fn(io::Error) -> String + use<> {
    let path = shown(path);
    move |error| format!("{path}: {}", cause(error))
}

pub fn run(arguments: &Arguments) -> Outcome {
    let client = arguments.pool.client()?;
    if arguments.give_up {
        client.give_up()?;
    }
    let all = find_all(&client)?;
    let find = |id: &str| {
        let mut matching = all.iter().filter(|rescued| rescued.id.starts_with(id.trim_start_matches(RESCUED_PREFIX)));
        match (matching.next(), matching.next()) {
            (Some(only), None) if !id.is_empty() => Ok(only),
            _ => Err(format!("{id} is not the id of one set of writes; `tierfs rescue` lists them")),
        }
    };
    match (arguments, &arguments.to) {
        (Arguments { save: Some(id), .. }, Some(to)) => find(id)?.save(to),
        (Arguments { apply: Some(id), .. }, to) => find(id)?.apply(to.as_deref()),
        (Arguments { discard: Some(id), .. }, _) => find(id)?.discard().and_then(|()| print("Discarded.")),
        (_, Some(_)) => Err("--to needs --save or --apply".into()),
        _ => list(&all, arguments.json),
    }
}

fn find_all(client: &Client) -> Result<Vec<Rescued>, String> {
    let status = client.status()?;
    let Some(dir) = status.ssd_cache.as_ref().map(|ssd| PathBuf::from(unshown(&ssd.path))) else {
        return Ok(Vec::new());
    };
    let mut all = Vec::new();
    for entry in dir.read_dir().map_err(naming(&dir))? {
        let path = entry.map_err(naming(&dir))?.path();
        let name = path.file_name().and_then(|name| name.to_str());
        let Some(id) = name.and_then(|name| name.strip_prefix(RESCUED_PREFIX)?.strip_suffix(".txt")) else { continue };
        let text = std::fs::read_to_string(&path).map_err(naming(&path))?;
        let note = Note::parse(&text).ok_or_else(|| format!("{} is damaged; move it away", shown(&path)))?;
        let target =
            note.in_pool.clone().or_else(|| path_in_pool(&status, &note)).map(|path| client.mountpoint.join(path));
        all.push(Rescued { id: id.into(), data: path.with_extension(""), note, target });
    }
    all.retain(|rescued| rescued.data.exists());
    all.sort_by(|a, b| (&a.target, &a.id).cmp(&(&b.target, &b.id)));
    Ok(all)
}

/// For a note that has only the file's path on its tier.
fn path_in_pool(status: &Status, note: &Note) -> Option<PathBuf> {
    let inside = status.tiers.iter().find_map(|tier| note.on_tier.strip_prefix(&tier.path)?.strip_prefix('/'));
    inside.map(|path| unshown(path).into())
}

fn list(all: &[Rescued], as_json: bool) -> Outcome {
    let row = |Rescued { id, note, target, .. }: &Rescued| Row {
        id: id.clone(),
        path: target.as_ref().map_or_else(|| note.on_tier.clone(), shown),
        bytes: note.ranges.iter().map(|range| range.end - range.start).sum(),
        ranges: note.ranges.len(),
    };
    let rows: Vec<Row> = all.iter().map(row).collect();
    if as_json {
        return print(&serde_json::to_string_pretty(&rows)?);
    }
    if rows.is_empty() {
        return print("No writes are set aside.");
    }
    let cells = rows.into_iter().map(|row| vec![row.id, row.path, bytes(row.bytes)]);
    let cells: Vec<Vec<String>> =
        [["id", "file", "writes"].map(String::from).to_vec()].into_iter().chain(cells).collect();
    print(&format!(
        "{}\nUse --save ID --to FILE to see the result, --apply ID to keep it, or --discard ID.",
        table(&cells, 2)
    ))
}

/// The file's owner may since have put a symlink in its place, and root is likely to be the one who runs this.
fn open_without_symlinks(path: &Path, flags: OFlags) -> io::Result<File> {
    let flags = flags | OFlags::CLOEXEC | OFlags::NONBLOCK;
    Ok(rustix::fs::openat2(CWD, path, flags, Mode::empty(), ResolveFlags::NO_SYMLINKS)?.into())
}

impl Rescued {
    fn save(&self, to: &Path) -> Outcome {
        let current = match self.target.as_ref().map(|target| (open_without_symlinks(target, OFlags::RDONLY), target)) {
            Some((Err(error), target)) if error.kind() != io::ErrorKind::NotFound => {
                return Err(naming(target)(error).into());
            }
            current => current.and_then(|(file, _)| file.ok()),
        };
        let flags = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let mut new =
            File::from(rustix::fs::open(to, flags, Mode::RUSR | Mode::WUSR).map_err(|error| naming(to)(error.into()))?);
        if let Some(mut current) = current.as_ref() {
            io::copy(&mut current, &mut new).map_err(naming(to))?;
        }
        self.lay_over(&new).map_err(naming(to))?;
        let caveat = if current.is_some() { "" } else { " The file itself is gone, so all else in the copy is zeros." };
        print(&format!("Saved as {}. The writes are still set aside.{caveat}", shown(to)))
    }

    fn apply(&self, to: Option<&Path>) -> Outcome {
        let (path, file) = match (to, &self.target) {
            (Some(path), _) => (path, File::options().write(true).custom_flags(NONBLOCK).open(path)),
            (None, Some(path)) => (path.as_path(), open_without_symlinks(path, OFlags::WRONLY)),
            (None, None) => {
                return Err(format!("{} is on no tier of this pool; name a file with --to", self.note.on_tier).into());
            }
        };
        let advice = |error: io::Error| format!("{}; name another file with --to, or use --save", naming(path)(error));
        let file = file.map_err(advice)?;
        // The file's next fsync reports the loss of the very writes that are about to be made again.
        let _ = file.sync_all();
        self.lay_over(&file).map_err(naming(path))?;
        self.discard()?;
        print(&format!("Applied to {}.", shown(path)))
    }

    /// Durably makes the changes to `file`.
    fn lay_over(&self, file: &File) -> io::Result<()> {
        if !file.metadata()?.is_file() {
            return Err(io::Error::other("not a regular file"));
        }
        let data = File::open(&self.data)?;
        if self.note.ranges.iter().any(|range| data.metadata().is_ok_and(|data| data.len() < range.end)) {
            return Err(io::Error::other(format!("{} has been cut short", shown(&self.data))));
        }
        if let Some(cut) = self.note.cut {
            file.set_len(cut.kept).and_then(|()| file.set_len(cut.size))?;
        }
        for range in &self.note.ranges {
            for offset in range.clone().step_by(COPY_BYTES as usize) {
                let mut piece = vec![0; (range.end - offset).min(COPY_BYTES) as usize];
                data.read_exact_at(&mut piece, offset)?;
                file.write_all_at(&piece, offset)?;
            }
        }
        file.sync_all()
    }

    fn discard(&self) -> Outcome {
        for path in [self.data.clone(), self.data.with_extension("txt")] {
            std::fs::remove_file(&path).map_err(naming(&path))?;
        }
        Ok(())
    }
}
