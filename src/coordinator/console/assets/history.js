// The answers of /v1/stats since this page was opened, and the rates and quantiles between them.

export const KEPT_MS = 300_000;
/** Rates and quantiles are taken over up to this many polls. */
const WINDOW = 5;
/** A longer silence is drawn as a gap. */
const MAX_STEP_MS = 10_000;

/** @typedef {{stats: Stats, since: Stats | undefined}} Sample `since` starts its window, if it has one. */

/** @type {Sample[]} */
export const samples = [];
/** @type {Stats[]} The last polls, as far as they are of one process and without a gap. */
let run = [];

/** @param {Stats} stats */
export function record(stats) {
  const last = run.at(-1);
  if (last && !follows(stats, last)) run = [];
  samples.push({ stats, since: run[0] });
  run = [...run, stats].slice(-WINDOW);
  const kept = samples.filter(({ stats: { now_ms } }) => now_ms <= stats.now_ms && now_ms >= stats.now_ms - KEPT_MS);
  samples.splice(0, samples.length, ...kept);
}

/**
 * Counters start again at a restart or a failover.
 * @param {Stats} stats
 * @param {Stats} last
 */
function follows(stats, last) {
  const step = stats.now_ms - last.now_ms;
  const grew = stats.duration.counts.every((count, bucket) => count >= (last.duration.counts[bucket] ?? 0));
  return step > 0 && step <= MAX_STEP_MS && grew && stats.begun >= last.begun;
}

/**
 * @param {Counter} counter
 * @returns {(sample: Sample) => number | null} Per second.
 */
export function rate(counter) {
  return ({ stats, since }) =>
    since ? (Math.max(0, stats[counter] - since[counter]) * 1000) / (stats.now_ms - since.now_ms) : null;
}

/**
 * Interpolates inside a bucket, as Prometheus does. The last bucket has no end, so it counts as its start.
 * @param {number} share
 * @returns {(sample: Sample) => number | null} In milliseconds.
 */
export function quantile(share) {
  return ({ stats: { duration }, since }) => {
    if (!since) return null;
    const counts = duration.counts.map((count, bucket) => count - (since.duration.counts[bucket] ?? 0));
    let rank = share * counts.reduce((sum, count) => sum + count, 0);
    for (const [bucket, count] of counts.entries()) {
      const from = duration.bounds_ms[bucket - 1] ?? 0;
      if (count > 0 && rank <= count) return from + (((duration.bounds_ms[bucket] ?? from) - from) * rank) / count;
      rank -= count;
    }
    return null;
  };
}
