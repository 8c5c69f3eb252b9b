//! The matrix kernels on one thread, over matrices that no cache holds, beside what bounds them: a
//! plain streaming read from above, and a loop with `%` for each term from below.

use std::{hint::black_box, time::Duration};

use criterion::{Criterion, SamplingMode, Throughput, criterion_group, criterion_main};
use pruw_core::{
    field::{Q, noise},
    kernel::{self, portable},
};

const SEGMENT_SIZE: usize = 256;
/// 512 MiB of matrices.
const SEGMENTS: usize = 2048;

type Combine = fn(&mut [u32], &[(u32, &[u32])]);
type Dot = fn(&[u32], &[u32]) -> u32;

fn term(sum: u32, a: u32, b: u32) -> u32 {
    ((u64::from(sum) + u64::from(a) * u64::from(b)) % u64::from(Q)) as u32
}

fn combine_with_remainder(out: &mut [u32], terms: &[(u32, &[u32])]) {
    for &(factor, column) in terms {
        out.iter_mut().zip(column).for_each(|(sum, &symbol)| *sum = term(*sum, factor, symbol));
    }
}

fn dot_with_remainder(left: &[u32], right: &[u32]) -> u32 {
    left.iter().zip(right).fold(0, |sum, (&a, &b)| term(sum, a, b))
}

fn kernels(criterion: &mut Criterion) {
    let matrices = noise(1, SEGMENTS * SEGMENT_SIZE * SEGMENT_SIZE, &mut rand::rng()).remove(0);
    let vectors = noise(SEGMENTS, SEGMENT_SIZE, &mut rand::rng());
    let segments = || matrices.chunks(SEGMENT_SIZE * SEGMENT_SIZE).zip(&vectors);
    let mut group = criterion.benchmark_group("matrices");
    group.throughput(Throughput::Elements(matrices.len() as u64));
    group.sampling_mode(SamplingMode::Flat).sample_size(10).warm_up_time(Duration::from_secs(1));
    group.bench_function("streaming read", |bencher| {
        bencher.iter(|| black_box(&matrices).iter().fold(0u32, |sum, &x| sum.wrapping_add(x)))
    });
    for (name, combine, dot) in [
        ("default", kernel::combine as Combine, kernel::dot as Dot),
        ("portable", portable::combine, portable::dot),
        ("remainder", combine_with_remainder, dot_with_remainder),
    ] {
        let mut out = vec![0; SEGMENT_SIZE];
        group.bench_function(format!("write/{name}"), |bencher| {
            bencher.iter(|| {
                for (matrix, sum) in segments() {
                    let terms: Vec<_> =
                        sum.iter().copied().zip(matrix.chunks(SEGMENT_SIZE)).collect();
                    combine(black_box(&mut out), &terms);
                }
            })
        });
        group.bench_function(format!("read/{name}"), |bencher| {
            bencher.iter(|| {
                for (matrix, shares) in segments() {
                    let columns = out.iter_mut().zip(matrix.chunks(SEGMENT_SIZE));
                    columns.for_each(|(answer, column)| *answer = dot(column, shares));
                    black_box(&out);
                }
            })
        });
    }
}

criterion_group!(benches, kernels);
criterion_main!(benches);
