//! A file that changes after its check gives an error, and never other rows.

use std::path::Path;

use mra_formats::{Form, Version};

use super::*;

/// The rows that a worker gets before the end or an error, if `change` runs after the first `batches` of them.
pub fn scan(bytes: &[u8], kind: Kind, batches: usize, change: impl Fn(&Path)) -> (Vec<String>, Option<String>) {
    let (folder, stop) = (tempfile::tempdir().unwrap(), Stop::default());
    let path = folder.path().join("a");
    std::fs::write(&path, bytes).unwrap();
    let checked = Checked::new(Origin { path: path.clone(), member: None }, kind, &Options::default(), &stop).unwrap();
    let Findings { form, parts, .. } = checked.findings(Default::default()).unwrap();
    let form: Form = serde_json::from_slice(&serde_json::to_vec(&form).unwrap()).unwrap();
    let (wanted, mut found) = (Vec::from_iter((0..form.schema().fields().len()).map(Wanted::Column)), Vec::new());
    let mut read = || -> Result<()> {
        if batches == 0 {
            change(&path);
        }
        for (batch, count) in form.batches(&parts[0], &wanted, form.schema().clone(), 100, &stop)?.zip(1..) {
            found.extend(rows(&batch?));
            if count == batches {
                change(&path);
            }
        }
        Ok(())
    };
    let error = read().err().map(|error| error.to_string());
    (found, error)
}

#[test]
fn a_file_that_is_cut_short_or_rewritten_is_an_error() {
    for (kind, head, row) in [(Kind::Csv, "n,m\n", "1,5\n"), (Kind::Json, "", "{\"n\":1,\"m\":555}\n")] {
        let text = head.to_owned() + &row.repeat(50_000);
        let (rewritten, longer) = (text.replace('1', "2"), text.clone() + row);
        // The first two end where a row and a chunk do.
        for other in [&text[..1 << 16], &text[..1 << 17], "", &rewritten, &longer] {
            for batches in [0, 1] {
                let (rows, error) = scan(text.as_bytes(), kind, batches, |path| std::fs::write(path, other).unwrap());
                assert!(error.is_some_and(|error| error.contains("has changed")), "{kind:?} {}", other.len());
                assert!(rows.iter().all(|row| !row.contains('2')));
            }
        }
    }
}

#[test]
fn a_copy_with_the_same_bytes_reads_in_full() {
    let text = "n,m\n".to_owned() + &"1,5\n".repeat(50_000);
    let (rows, error) = scan(text.as_bytes(), Kind::Csv, 0, |path| {
        std::fs::remove_file(path).unwrap();
        std::fs::write(path, &text).unwrap();
    });
    assert_eq!((rows.len(), error), (50_000, None));
}

#[cfg(unix)]
#[test]
fn a_replacement_of_the_same_size_and_time_is_another_version() {
    let folder = tempfile::tempdir().unwrap();
    let [old, new] = ["1", "2"].map(|name| {
        let path = folder.path().join(name);
        let mut file = std::fs::File::create(&path).unwrap();
        file.write_all(name.as_bytes()).unwrap();
        file.set_modified(std::time::UNIX_EPOCH).unwrap();
        path
    });
    let before = Version::of(&old).unwrap();
    std::fs::rename(new, &old).unwrap();
    assert_ne!(Version::of(&old).unwrap(), before);
}
