use criterion::{Criterion, Throughput};
use headrace::resp::{Limits, Parsed, Parser};

pub fn bench(criterion: &mut Criterion) {
    let wire = super::sets(32);
    let mut spans = Vec::new();
    criterion.benchmark_group("resp").throughput(Throughput::Elements(32)).bench_function(
        "parse 32 SETs",
        |bencher| {
            bencher.iter(|| {
                let mut parser = Parser::default();
                let mut rest = std::hint::black_box(&wire[..]);
                spans.clear();
                while let Ok(Parsed::Array(len)) = parser.parse(rest, &Limits::TRUSTED, &mut spans)
                {
                    rest = &rest[len..];
                }
                assert_eq!(spans.len(), 3 * 32);
            });
        },
    );
}
