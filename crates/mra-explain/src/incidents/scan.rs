//! Goes through the steps in order, and opens, follows and closes the incidents.

use std::collections::BTreeSet;

use super::candidates::{Test, Tests};
use super::course::{Course, Record};
use super::departure::{Departure, magnitude, net};
use super::effects::{Cause, Expectation, MOST_OPEN};
use super::members::{Tree, rows_of};
use super::model::{Comparison, Model, SPANS, Seen, Snapshot};
use super::series::{Parts, Table, WHOLE};
use super::thresholds::{FAMILIES, Null};
use super::tuning::{LEARNT_SEASONS, LOOKAHEAD, NEAR, WANDERED, WINDOW};
use super::{Incident, Reserve, Watch};
use crate::Result;
use crate::change::Change;

/// One step under the incidents that are open.
struct View {
    snapshot: Snapshot,
    /// Those incidents, by their positions.
    records: Vec<(usize, Record)>,
}

/// A view, and for each span its comparisons and tests.
struct Judged {
    view: View,
    compared: [Vec<Comparison>; 2],
    tests: [Tests; 2],
}

pub(super) struct Scan<'a> {
    change: &'a Change<'a>,
    watch: &'a Watch<'a>,
    table: &'a Table<'a>,
    reserve: &'a Reserve<'a>,
    tree: Tree,
    model: Model<'a>,
    /// The incidents that are open, or were within a window.
    courses: Vec<Course>,
    ended: Vec<Incident>,
    /// For each step so far, each family's greatest square once its incidents were taken out. NaN where it had no test.
    greatest: Vec<[f64; FAMILIES]>,
    /// The most that the incidents' rows have taken.
    row_bytes: usize,
}

impl<'a> Scan<'a> {
    pub fn run(
        change: &'a Change<'a>,
        watch: &'a Watch<'a>,
        table: &'a Table<'a>,
        reserve: &'a Reserve<'a>,
    ) -> Result<Vec<Incident>> {
        let (tree, model, (courses, ended, greatest)) = (
            Tree::new(&Vec::from_iter(table.series.iter().map(|own| &own.region))),
            Model::new(table),
            Default::default(),
        );
        let mut scan = Self { change, watch, table, reserve, tree, model, courses, ended, greatest, row_bytes: 0 };
        for step in 0..table.steps.count() {
            mra_stats::interrupt::checkpoint();
            scan.advance(step)?;
            let is_over = |course: &mut Course| course.closed.is_some_and(|closed| closed + WINDOW < step);
            scan.ended.extend(scan.courses.extract_if(.., is_over).filter_map(|course| course.incident(table)));
        }
        scan.ended.extend(scan.courses.iter().filter_map(|course| course.incident(table)));
        Ok(scan.ended)
    }

    fn advance(&mut self, step: usize) -> Result<()> {
        self.greatest.push([f64::NAN; FAMILIES]);
        if self.table.steps.is_skipped(step) {
            self.pass_over(step);
            return Ok(());
        }
        self.model.turn_to(step);
        let view = self.follow(step)?;
        let mut judged = self.judge(step, view, 0.0);
        if step >= self.table.season.learning() {
            judged = self.open_new(step, judged)?;
        }
        for tests in &judged.tests {
            let tested = self.greatest[step].iter_mut().zip(tests.by_family()).filter(|(_, [count, _])| *count > 0.0);
            tested
                .filter(|_| self.model.noises(0, WHOLE).all.is_known())
                .for_each(|(greatest, [_, square])| *greatest = square);
        }
        // An incident counts as just at its threshold, so that a long tail still shows and one real incident does little.
        for (family, threshold) in
            self.courses.iter().filter(|course| course.opened == step).map(|course| course.passed)
        {
            self.greatest[step][family] = threshold.max(self.greatest[step][family]);
        }
        let season = self.table.season;
        if season.0 > 1 && self.courses.iter().any(|course| course.is_long_at(step, season)) {
            self.model.disturb(step, &judged.compared[0]);
        }
        self.note_last_seasons(step, &judged.view)?;
        self.learn(step, judged);
        for course in self.courses.iter_mut().filter(|course| course.holds_at(step) && course.detected.is_none()) {
            course.detected = (self.watch.min_impact == 0.0 || course.share() >= self.watch.min_impact).then_some(step);
        }
        Ok(())
    }

    fn pass_over(&mut self, step: usize) {
        self.courses
            .iter_mut()
            .filter(|course| course.holds_at(step))
            .for_each(|course| course.note(step, Record::default()));
        self.model.learn(step, Snapshot::default(), [&[], &[]]);
    }

    fn learn(&mut self, step: usize, Judged { view, compared, .. }: Judged) {
        view.records.into_iter().for_each(|(at, record)| self.courses[at].note(step, record));
        self.model.learn(step, view.snapshot, [&compared[0], &compared[1]]);
    }

    /// `step` without the incidents that hold at it, but for the one that is `kept` in.
    fn view(&mut self, step: usize, kept: Option<usize>) -> Result<View> {
        let holding = (0..self.courses.len()).filter(|&at| self.courses[at].holds_at(step) && Some(at) != kept);
        let (of_whole, of_regions): (Vec<usize>, Vec<usize>) =
            holding.partition(|&at| self.courses[at].region == WHOLE);
        let earlier = self.earlier(step, &of_regions);
        of_regions.iter().try_for_each(|&at| self.read_rows(at, step, &of_regions))?;

        let (table, shares) = (self.table, self.model.shares(step));
        let causes = Vec::from_iter(
            of_regions.iter().map(|&at| Cause { region: self.courses[at].region, rows: &self.courses[at].rows }),
        );
        let size = magnitude(shares[WHOLE]);
        let reach = NEAR * (size * self.model.dispersion(0, WHOLE, step, size)).sqrt();
        let cleaned =
            Expectation { step, earlier: &earlier, shares: &shares, reach }.cleaned(table, &self.tree, &causes);
        let (total, usual) = (cleaned.values[WHOLE], shares[WHOLE]);
        let seen = |(region, &values): (usize, &Parts)| {
            let scale = self.model.scale(region, step);
            let (values, bases) = match region {
                WHOLE => (if of_whole.is_empty() && cleaned.is_total_seen { values } else { usual }, scale),
                _ => (values, [0, 1].map(|part| scale[part] * total[part])),
            };
            let before = if region == WHOLE { total } else { table.parts(region, step) };
            Seen { values, bases, moved: (net(values) - net(before)).abs(), unevenness: 0.0 }
        };
        let regions = cleaned.values.iter().enumerate().map(seen).collect();
        let to_usual = [0, 1].map(|part| if total[part] > 0.0 { usual[part] / total[part] } else { 0.0 });
        let whole = if table.is_complement { table.exposure(step) - magnitude(usual) } else { magnitude(usual) };
        let each =
            of_regions.into_iter().zip(cleaned.causes).chain(of_whole.into_iter().map(|at| (at, [total, usual])));
        Ok(View {
            snapshot: Snapshot { regions, total, to_usual },
            records: each.map(|(at, values)| (at, Record { values, whole })).collect(),
        })
    }

    /// The last few steps like `step` before the `open` incidents began, which show where their rows were. Each region's last such step
    /// with any row is among them, since those few may all be of an earlier outage.
    fn earlier(&self, step: usize, open: &[usize]) -> Vec<usize> {
        let (table, courses) = (self.table, || open.iter().map(|&at| &self.courses[at]));
        let began = courses().map(|course| course.first).min().unwrap_or(step);
        let like = || table.steps.like(step, began, table.season);
        let with_rows = |course: &Course| like().find(|&other| magnitude(table.parts(course.region, other)) > 0.0);
        Vec::from_iter(BTreeSet::from_iter(like().take(LEARNT_SEASONS).chain(courses().filter_map(with_rows))))
    }

    /// Has one of the `open` incidents hold its rows at `step` and at the [earlier](Self::earlier) steps. The longer it has lasted, the
    /// further it reads ahead.
    fn read_rows(&mut self, at: usize, step: usize, open: &[usize]) -> Result<()> {
        let (table, course) = (self.table, &self.courses[at]);
        let needed = |step: usize| self.earlier(step, open).into_iter().chain([step]);
        if needed(step).all(|step| course.rows.contains_key(&step)) {
            return Ok(());
        }
        let ahead = if course.first == step && course.opened == step { 2 } else { WINDOW.max(step - course.first) };
        let steps = BTreeSet::from_iter((step..table.steps.count()).take(ahead).flat_map(needed));
        let course = &mut self.courses[at];
        course.rows.clear();
        course.rows = rows_of(self.change, table, self.watch.time, &table.series[course.region].region, steps)?;
        let bytes = self.courses.iter().flat_map(|course| course.rows.values()).map(|rows| rows.bytes()).sum::<usize>();
        (self.reserve)(bytes.saturating_sub(self.row_bytes))?;
        self.row_bytes = self.row_bytes.max(bytes);
        Ok(())
    }

    /// Tests a view of `step`, which has this [unevenness](Tests::unevenness).
    fn judge(&self, step: usize, mut view: View, unevenness: f64) -> Judged {
        let of_span = |view: &View, span: usize| {
            let compared = self.model.compare_all(&view.snapshot, step, span);
            (Tests::new(self.table, &self.model, step, span, &compared), compared)
        };
        if unevenness > 0.0 {
            for test in of_span(&view, 0).0.0.iter().filter(|test| test.region != WHOLE) {
                view.snapshot.regions[test.region].unevenness = unevenness * test.moved().powi(2);
            }
        }
        let [(single, first), (window, second)] = [0, 1].map(|span| of_span(&view, span));
        Judged { view, compared: [first, second], tests: [single, window] }
    }

    fn judge_again(&mut self, step: usize, unevenness: f64) -> Result<Judged> {
        let view = self.view(step, None)?;
        Ok(self.judge(step, view, unevenness))
    }

    /// Closes the incidents that `step` shows to be over, and those that are the new normal.
    fn follow(&mut self, step: usize) -> Result<View> {
        let season = self.table.season;
        for course in
            self.courses.iter_mut().filter(|course| course.holds_at(step) && step >= course.normal_from(season))
        {
            let level = |values: f64, bases: f64| if bases > 0.0 { values / bases } else { 0.0 };
            let shift = |sums: [f64; 4]| level(sums[0], sums[1]) - level(sums[2], sums[3]);
            self.model.shift(&Vec::from_iter(
                std::mem::take(&mut course.last_season).into_iter().map(|parts| parts.map(shift)),
            ));
            (course.closed, course.is_normal) = (Some(step), true);
        }
        let is_long = |course: &Course| course.is_long_at(step, season);
        if self.courses.iter().any(|course| course.closed == Some(step)) && !self.courses.iter().any(is_long) {
            self.model.accept_disturbed(step);
        }
        let view = self.view(step, None)?;
        for &(at, record) in &view.records {
            let (course, size) = (&mut self.courses[at], magnitude(record.values[1]));
            // A frozen baseline is ever less sure, as a forecast further ahead is.
            let frozen = 1.0 + (step - course.first) as f64 * self.model.wander(course.region);
            let share = if course.region == WHOLE { 0.0 } else { size / magnitude(view.snapshot.total) };
            let to_usual = if course.region == WHOLE { [1.0; 2] } else { view.snapshot.to_usual };
            let dispersion = frozen * self.model.dispersion_of(0, course.region, step, course.mean_departure(record))
                / (1.0 - share).max(f64::EPSILON);
            let shape = self.model.shape(0, course.region);
            course.follow(step, record, [dispersion, shape], to_usual);
            // Were a fall the new normal, the recovery would be held against it as a rise.
            if course.mean_departure(record).as_rise().deviance(shape)
                < WANDERED.powi(2) * dispersion * (1.0 - frozen.recip())
            {
                course.within_reach.get_or_insert(step);
            }
        }
        if view.records.iter().all(|(at, _)| self.courses[*at].holds_at(step)) {
            Ok(view)
        } else {
            self.view(step, None)
        }
    }

    /// In an incident's last season, adds up what each region's level is with its effect and without.
    fn note_last_seasons(&mut self, step: usize, without: &View) -> Result<()> {
        let season = self.table.season;
        for at in without.records.iter().map(|(at, _)| *at) {
            if step + season.cycle() >= self.courses[at].normal_from(season) {
                let with = self.view(step, Some(at))?.snapshot.regions;
                let sums = &mut self.courses[at].last_season;
                sums.resize(with.len(), [[0.0; 4]; 2]);
                for ((sums, with), without) in sums.iter_mut().zip(&with).zip(&without.snapshot.regions) {
                    for (part, sums) in sums.iter_mut().enumerate() {
                        let more = [with.values[part], with.bases[part], without.values[part], without.bases[part]];
                        sums.iter_mut().zip(more).for_each(|(sum, more)| *sum += more);
                    }
                }
            }
        }
        Ok(())
    }

    /// What each family of `judged` is held against. A tail is fitted only where it can matter.
    fn nulls(&self, step: usize, judged: &Judged) -> [Null; FAMILIES] {
        let (spans, earlier) = (
            judged.tests.each_ref().map(Tests::by_family),
            &self.greatest[step.saturating_sub(self.table.season.memory())..step],
        );
        std::array::from_fn(|family| {
            let [tests, greatest] = spans[family * SPANS.len() / FAMILIES][family];
            let normal = Null::new(tests, std::iter::empty());
            if normal.p_value(greatest) < self.watch.alpha {
                Null::new(tests, earlier.iter().map(|own| own[family]))
            } else {
                normal
            }
        })
    }

    /// Opens an incident for the best test of a span, among the regions or of the whole, and gives that test.
    fn open_best(&mut self, step: usize, judged: &Judged, span: usize, of_whole: bool) -> Option<(Test, Null)> {
        let (nulls, is_open) = (self.nulls(step, judged), |region| {
            self.courses.iter().any(|own| own.region == region && own.holds_at(step))
        });
        let has_room = of_whole || self.courses.len() < MOST_OPEN;
        let allowed = |region: usize| has_room && (region == WHOLE) == of_whole && !is_open(region);
        let (test, region) = judged.tests[span].best(self.table, &nulls, self.watch.alpha, allowed)?;
        // It began with the last steps that are furthest out together, and after any earlier incident in its region or new normal.
        let ends = self.courses.iter().filter(|own| own.region == region || own.is_normal).filter_map(|own| own.closed);
        let free = step + 1 - ends.max().unwrap_or(0).max(self.table.season.learning());
        let sign = judged.compared[span][region].departure.excess;
        let evidence = |length: usize| {
            let own = self.model.compare(&judged.view.snapshot, region, step, WINDOW, length);
            let deviance = |own: Departure| if own.excess * sign > 0.0 { own.poisson() as f32 } else { 0.0 };
            deviance(own.departure).min(deviance(own.from_steady))
        };
        let length =
            (1..=WINDOW.min(free)).reduce(|best, own| if evidence(own) > evidence(best) { own } else { best })?;
        let null = nulls[test.family];
        let passed = (test.family, null.threshold(self.watch.alpha, test.square));
        self.courses.push(Course::new(region, step + 1 - length, step, sign, null.p_value(test.square), passed));
        Some((test, null))
    }

    fn open_new(&mut self, step: usize, mut judged: Judged) -> Result<Judged> {
        let (known, mut unevenness) = (self.courses.len(), 0.0_f64);
        for round in 0.. {
            let (before, mut tried) = (self.courses.len(), Vec::new());
            while tried.len() < LOOKAHEAD
                && let Some(best) = self.open_best(step, &judged, 0, false)
            {
                tried.push(best);
                judged = self.judge_again(step, unevenness)?;
            }
            if tried.is_empty() && (round > 0 || judged.view.records.is_empty()) {
                break;
            }
            let (now, shared) = (judged.tests[0].unevenness(), &judged.compared[0]);
            for (at, (test, null)) in tried.iter().enumerate().rev() {
                let p_value = null.p_value(
                    test.with((now - unevenness).max(0.0) * test.moved_beside(&shared[test.region]).powi(2)).square,
                );
                if p_value < self.watch.alpha {
                    self.courses[before + at].p_value = p_value;
                } else {
                    self.courses.remove(before + at);
                }
            }
            if now > unevenness || self.courses.len() < before + tried.len() {
                unevenness = unevenness.max(now);
                judged = self.judge_again(step, unevenness)?;
            }
            if round > 0 && self.courses.len() == before {
                break;
            }
        }
        judged = self.backdated(step, known, judged, unevenness)?;
        for (span, of_whole) in [(1, false), (0, true), (1, true)] {
            while !(of_whole && self.total_went_the_other_way(step, &judged))
                && self.open_best(step, &judged, span, of_whole).is_some()
            {
                judged = self.judge_again(step, unevenness)?;
                judged = self.backdated(step, self.courses.len() - 1, judged, unevenness)?;
            }
        }
        Ok(judged)
    }

    /// A total that rose is not said to have fallen because a region's recent incident has been blamed for more than the rise.
    fn total_went_the_other_way(&self, step: usize, judged: &Judged) -> bool {
        let taken_out = net(self.table.parts(WHOLE, step)) - net(judged.view.snapshot.total);
        let is_opposite = |own: &Comparison| own.departure.excess * (own.departure.excess + taken_out) < 0.0;
        judged.compared[0].get(WHOLE).is_some_and(is_opposite)
            && !self.courses.iter().any(|course| course.is_long_at(step, self.table.season))
    }

    /// Learns the steps again since the incidents from position `new` on began, so that they are not in the baseline.
    fn backdated(&mut self, step: usize, new: usize, judged: Judged, unevenness: f64) -> Result<Judged> {
        let Some(first) = self.courses[new..].iter().map(|course| course.first).min() else {
            return Ok(judged);
        };
        self.courses[new..].iter().for_each(|course| self.model.revert(course.region, course.sign));
        for (earlier, seen) in (first..step).zip(self.model.rewind(step - first)) {
            if self.table.steps.is_skipped(earlier) {
                self.pass_over(earlier);
                continue;
            }
            self.model.turn_to(earlier);
            let mut view = self.view(earlier, None)?;
            view.snapshot.regions.iter_mut().zip(seen.regions).for_each(|(own, seen)| own.unevenness = seen.unevenness);
            let judged = self.judge(earlier, view, 0.0);
            self.learn(earlier, judged);
        }
        self.model.turn_to(step);
        self.judge_again(step, unevenness)
    }
}
