use crate::*;
use unrace_detect::AtomRace;
use unrace_model::{AtomicEffect, MemoryOrder};

fn start() -> Run {
    Run::of(AtomRace::default())
}

#[test]
fn a_write_meets_every_read_in_flight() {
    let mut run = start();
    run.feed(1, &[read(8)]).feed(2, &[read(8)]).feed(3, &[read(8)]).feed(1, &[Operation::Proceed]);
    assert_eq!(run.found(), NOTHING);
    assert_eq!(run.feed(4, &[write(8)]).found(), [[4, 2], [4, 3]]);
}

#[test]
fn ranges_meet_at_their_first_common_byte() {
    let range = [access(AccessKind::Write, 8, 100)];
    assert_eq!(in_either_order(start, &range, &[read(108)]), NOTHING);
    assert_eq!(
        start().feed(1, &[read(106)]).feed(2, &range).findings[0].address,
        Some(Address(106))
    );
}

#[test]
fn any_event_ends_a_flight() {
    for next in [Operation::Proceed, Operation::End, read(64), POST] {
        assert_eq!(start().feed(1, &[write(8), next]).feed(2, &[write(8)]).found(), NOTHING);
    }
}

#[test]
fn an_atomic_hits_a_flight_but_is_in_none() {
    let (effect, order) = (AtomicEffect::Store, MemoryOrder::Relaxed);
    let store = [Operation::Atomic { address: Address(8), size: 4, effect, order }];
    assert_eq!(start().feed(1, &[read(8)]).feed(2, &store).found(), [[2, 1]]);
    assert_eq!(start().feed(2, &store).feed(1, &[read(8)]).found(), NOTHING);
}
