//! Shows that holt refuses a second large batch, and keeps a part of it. Nothing of Treefall takes
//! part: `holt-batches EMPTY_FOLDER`.

const BATCH_KEYS: u64 = 25_000;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = std::env::args()
        .nth(1)
        .ok_or("usage: holt-batches FOLDER")?;
    let tree = holt::TreeBuilder::new(folder).open()?;
    for (first, value) in [(0, &[1; 83][..]), (BATCH_KEYS, &[2; 4])] {
        let result = tree.atomic(|batch| {
            for number in first..first + BATCH_KEYS {
                batch.put(format!("{number:016x}").as_bytes(), value);
            }
        });
        let keys = tree.range().into_iter().count();
        println!("a batch of {BATCH_KEYS} gave {result:?}, and there are {keys} keys");
    }
    Ok(())
}
