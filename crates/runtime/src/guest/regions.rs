//! Mappings and large heap blocks, for saying where memory came from. A freed block stays until its
//! addresses are used again, so that a race with the `free` can still name it.

use crate::base::spin::Spin;
use crate::shadow::Block;
use alloc::collections::BTreeMap;

pub static REGIONS: Spin<BTreeMap<usize, (Block, Kind)>> = Spin::new(BTreeMap::new());

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Heap,
    Mapping,
}

pub fn add(block: Block, kind: Kind) {
    remove(block.start, block.size);
    REGIONS.lock().insert(block.start, (block, kind));
}

/// Removes every region that overlaps the range.
pub fn remove(start: usize, size: usize) {
    let mut regions = REGIONS.lock();
    while let Some((&last, (block, _))) = regions.range(..start.saturating_add(size)).next_back()
        && last + block.size.max(1) > start
    {
        regions.remove(&last);
    }
}

pub fn find(address: usize) -> Option<(Block, Kind)> {
    let regions = REGIONS.lock();
    let (_, &(block, kind)) = regions.range(..=address).next_back()?;
    (address < block.start + block.size).then_some((block, kind))
}
