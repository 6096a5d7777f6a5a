//! The adder against the double-precision function that it stands in for.

use icefloe_estimator::{Adder, Adds, Function, Random, Symbol, Width};

const PREFIX: u16 = 4096;
const BATCH: usize = 256;

/// The results of the same add in this many full batches.
fn sums(
    function: &Function,
    symbol: u16,
    amount: u16,
    batches: usize,
    random: &mut Random,
) -> Vec<Option<Symbol>> {
    let batch = |_| {
        let adder = Adder::new(Width::SIXTEEN, PREFIX, random);
        (0..BATCH).map(move |number| adder.add(function.into(), Symbol(symbol), amount, number))
    };
    (0..batches).flat_map(batch).collect()
}

#[test]
fn it_rounds_to_a_neighbour_of_the_true_sum_without_bias() {
    let (mut random, mut accepted) = (Random::new(1), 0);
    for epsilon in [1e-5, 3e-4, 0.002, 0.008, 0.017] {
        let function = Function::new(Width::SIXTEEN, PREFIX, epsilon);
        for symbol in [0, 3000, 4096, 4097, 10_000, 30_000, 60_000] {
            for amount in [20, 46, 576, 1500, 9000] {
                let sums = sums(&function, symbol, amount, 400, &mut random);
                let Some(sums) = sums.iter().copied().collect::<Option<Vec<_>>>() else {
                    assert!(sums.iter().all(Option::is_none), "declining depended on the draw");
                    continue;
                };
                let truth = function.value(Symbol(symbol)) + f64::from(amount);
                let (slack, trials) = (5e-6 * f64::from(amount), sums.len() as f64);
                let below =
                    (0..=u16::MAX).map(Symbol).take_while(|&l| function.value(l) <= truth).last().unwrap();
                let gap = 1.0 / function.odds(below);
                let errors = || sums.iter().map(|&sum| function.value(sum) - truth);
                assert!(errors().all(|error| error.abs() <= gap + slack), "{epsilon} {symbol} {amount}");
                // Each add is one toss of a coin between the two neighbours.
                let up = (truth - function.value(below)) / gap;
                let deviation = gap * (up * (1.0 - up) / trials).sqrt();
                let bias = errors().sum::<f64>() / trials;
                assert!(bias.abs() <= 4.5 * deviation + slack, "bias {bias} at {epsilon} {symbol} {amount}");
                accepted += 1;
            }
        }
    }
    assert!(accepted > 130, "only {accepted} of 175 were accepted");
}

#[test]
fn the_draws_of_one_batch_are_independent() {
    let function = Function::new(Width::SIXTEEN, PREFIX, 0.008);
    let up = 100.0 * function.odds(Symbol(45_000));
    assert!((0.2..0.8).contains(&up));
    let sums = sums(&function, 45_000, 100, 4000, &mut Random::new(2));
    let moved = |batch: &[Option<Symbol>]| batch.iter().filter(|sum| sum.unwrap().0 > 45_000).count() as f64;
    let (mean, variance) = (BATCH as f64 * up, BATCH as f64 * up * (1.0 - up));
    let chi_squared: f64 = sums.chunks(BATCH).map(|batch| (moved(batch) - mean).powi(2) / variance).sum();
    assert!((chi_squared - 4000.0).abs() < 4.5 * 8000f64.sqrt(), "{chi_squared}");
}

#[test]
fn it_declines_what_it_cannot_do_well() {
    let is_declined = |epsilon, symbol, amount| {
        let function = Function::new(Width::SIXTEEN, PREFIX, epsilon);
        sums(&function, symbol, amount, 1, &mut Random::new(3)).iter().all(Option::is_none)
    };
    assert!(is_declined(0.0, 5000, 100), "an exact count");
    assert!(is_declined(1e-5, 65_500, 100), "a sum past the top");
    assert!(is_declined(0.017, 60_000, 40), "odds too small for 31 bits");
    assert!(is_declined(0.017, 4096, 60_000), "a step too long for the series");
    assert!(is_declined(0.1, 4096, 100), "a scale too coarse for the series");
}

#[test]
fn an_increment_moves_with_the_function_s_odds() {
    let (mut random, mut accepted) = (Random::new(4), 0);
    for (width, epsilons) in
        [(Width::EIGHT, [0.0, 0.03, 0.15, 0.24]), (Width::TWELVE, [0.0, 1e-3, 0.01, 0.03])]
    {
        let (prefix, top) = (width.usual_prefix(), width.top().0);
        for function in epsilons.map(|epsilon| Function::new(width, prefix, epsilon)) {
            for symbol in [0, prefix - 1, prefix, top / 4, top / 2, top - 1, top].map(Symbol) {
                let batch = |_| {
                    let mut adds = Adds::<BATCH>::NONE;
                    (0..BATCH).for_each(|index| adds.set(index, (&function).into(), symbol, 0));
                    Adder::new(width, prefix, &mut random).increment_all(&mut adds, BATCH);
                    (0..BATCH).map(move |index| adds.steps(index).map(|steps| steps == 1))
                };
                let Some(moves) = (0..1000).flat_map(batch).collect::<Option<Vec<bool>>>() else {
                    assert!(symbol.0 == top || function.odds(symbol) < 1e-4, "{symbol:?} was declined");
                    continue;
                };
                let (odds, trials) = (function.odds(symbol), moves.len() as f64);
                let moved = moves.iter().filter(|&&moves| moves).count() as f64;
                let deviation = (trials * odds * (1.0 - odds)).sqrt();
                assert!(
                    symbol.0 < top && (moved - trials * odds).abs() <= 4.5 * deviation,
                    "{moved} at {symbol:?}"
                );
                accepted += 1;
            }
        }
    }
    assert!(accepted > 40, "only {accepted} of 56 were accepted");
}
