use super::*;

/// The elements in order.
type Model = Vec<(f64, Vec<u8>)>;

fn listed<'a>(elements: impl Iterator<Item = Element<'a>>) -> Model {
    elements.map(|it| (it.score, it.member.to_vec())).collect()
}

fn random_member(rng: &mut fastrand::Rng, variety: u32, long: bool) -> Vec<u8> {
    match rng.u32(..variety) {
        0 => Vec::new(),
        id if long && id % 40 == 0 => format!("{id:x>700}").into(),
        id if id % 3 == 0 => id.to_string().into(),
        id if id % 3 == 1 => (!id).to_be_bytes().into(),
        id => format!("a fairly long member {id}").into(),
    }
}

fn random_score(rng: &mut fastrand::Rng, spread: i32) -> f64 {
    match rng.u32(..20) {
        _ if spread == 0 => 7.0,
        0 => f64::INFINITY,
        1 => f64::NEG_INFINITY,
        2 => rng.f64(),
        _ => f64::from(rng.i32(-spread..spread)) / 10.0,
    }
}

fn check_reads(set: &SortedSet, model: &Model, rng: &mut fastrand::Rng, pivot: &(f64, Vec<u8>)) {
    let start = rng.usize(..=model.len());
    let ranks = start..model.len().min(start + rng.usize(..50));
    assert_eq!(listed(set.range(ranks.clone())), model[ranks.clone()]);
    assert!(listed(set.range_reversed(ranks.clone())).iter().rev().eq(&model[ranks]));
    assert_eq!(
        set.partition_by_score(|score| score <= pivot.0),
        model.partition_point(|it| it.0 <= pivot.0)
    );
    assert_eq!(set.has_one_score(), model.first().map(|it| it.0) == model.last().map(|it| it.0));
    if set.has_one_score() {
        assert_eq!(
            set.partition_by_member(|member| *member < *pivot.1),
            model.partition_point(|it| it.1 < pivot.1)
        );
    }
}

#[test]
fn it_behaves_like_a_sorted_vector_and_leaves_its_clones_alone() {
    let settings = Settings::default();
    let cases = [(100, 30, false), (3000, 0, true), (3000, 5, false), (3000, 100_000, true)];
    for (seed, (variety, spread, long)) in (1..).zip(cases) {
        println!("seed {seed}");
        let rng = &mut fastrand::Rng::with_seed(seed);
        let mut set = SortedSet::default();
        let mut model = Model::new();
        for adding in [100, 60, 0, 95, 10] {
            let clone = set.clone();
            let cloned_model = model.clone();
            for _ in 0..2000 {
                let element = (random_score(rng, spread), random_member(rng, variety, long));
                let score = element.0;
                let member = &element.1[..];
                let rank = model.iter().position(|it| it.1 == member);
                assert_eq!(set.rank(member), rank.map(|rank| (rank, model[rank].0)));
                check_reads(&set, &model, rng, &element);
                let old = rank.map(|rank| model.remove(rank).0);
                assert_eq!(set.score(member), old);
                if rng.u32(..100) < adding {
                    assert_eq!(set.replace(member, score, &settings), old);
                    model.insert(model.partition_point(|it| *it < element), element);
                } else {
                    assert_eq!(set.remove(member), old.is_some());
                    if rng.u32(..30) == 0 {
                        let end = rng.usize(..=model.len());
                        let ranks = end.saturating_sub(rng.usize(..90))..end;
                        set.remove_range(ranks.clone());
                        model.drain(ranks);
                    }
                }
                assert_eq!(set.len(), model.len());
            }
            assert_eq!(listed(set.iter()), model);
            assert_eq!(listed(clone.iter()), cloned_model);
        }
        assert_eq!(set.is_small(), variety <= 128);
        assert_eq!(listed(SortedSet::from_distinct(set.iter().collect(), &settings).iter()), model);
        set.remove_range(0..set.len());
        assert!(set.heap_bytes() < 500, "{} bytes are left", set.heap_bytes());
    }
}

#[test]
fn a_small_set_is_smaller_than_a_listpack() {
    let mut set = SortedSet::default();
    for id in 0..10 {
        set.insert(format!("member{id}").as_bytes(), f64::from(id) + 0.1, &Settings::default());
    }
    let listpack_bytes = 7 + 10 * ("member0".len() + 2 + "0.1".len() + 2);
    assert!(set.heap_bytes() < listpack_bytes);
    assert_eq!(size_of::<SortedSet>(), 8);
}
