use super::partition::Span;
use super::*;

#[test]
fn holes_lie_between_the_writes_and_within_what_is_stored() {
    let mut partition = Partition::default();
    for (first, last, time) in [(20, 29, 300), (0, 4, 100), (5, 9, 200), (25, 40, 400), (3, 6, 150)]
    {
        partition.add(first, Span { last, begun_by: time, ended_after: time });
    }
    let hole = |offsets, after, before| Hole { offsets, after, before };
    assert_eq!(
        partition.holes(12..50),
        [hole(12..20, Some(200), Some(300)), hole(41..50, Some(400), None)]
    );
    assert_eq!(partition.holes(22..41), []);
    assert_eq!(Partition::default().holes(3..4), [hole(3..4, None, None)]);
}
