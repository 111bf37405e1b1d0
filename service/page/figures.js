// Which numbers of a result are shown. Results can be many megabytes, so only these fields are fetched.
//
// A table is `{title, columns, rows}`, a row is `[name, ...cells]`, and a cell is `{value, error}`.

import * as api from "./api.js";

const GROUPS = { calibrated: "Calibrated", prices: "Prices", aggregates: "Aggregates", statistics: "Statistics" };
const WELFARE = ["mean_gain", "utilitarian_gain", "share_gaining"];
const LEADING = 5;
const MOST_POINTS = 41;
const WITH_ERROR = "± grid error";

/** The leaves of a tree, by dotted path. */
function leaves(tree, prefix = "") {
  const isGroup = (value) => value !== null && typeof value === "object" && !Array.isArray(value);
  return new Map(
    Object.entries(tree ?? {}).flatMap(([name, value]) =>
      isGroup(value) ? [...leaves(value, `${prefix}${name}.`)] : [[prefix + name, value]],
    ),
  );
}

const groupsOf = (tree) => Object.keys(GROUPS).filter((group) => leaves(tree[group]).size);

/** A table for each group, with a column for each equilibrium. */
function equilibria(columns, ...trees) {
  const flat = trees.map((tree) => leaves(tree));
  return groupsOf(trees[0]).map((group) => ({
    title: GROUPS[group],
    columns,
    rows: [...leaves(trees[0][group]).keys()].map((name) => [
      name,
      ...flat.map((each) => ({ value: each.get(`${group}.${name}`), error: each.get(`grid_error.${group}.${name}`) })),
    ]),
  }));
}

const stationary = ({ headline }) => equilibria([headline.grid_error ? `value ${WITH_ERROR}` : "value"], headline);

async function sweep(job) {
  const { sweep } = await api.fields(job, ["sweep"]);
  const count = Math.min(sweep.values.length, MOST_POINTS);
  const shown = Array.from({ length: count }, (_, n) => Math.round((n * (sweep.values.length - 1)) / (count - 1 || 1)));
  const part = count < sweep.values.length ? ` (${count} of ${sweep.values.length} points)` : "";
  const tables = groupsOf(sweep).map((group) => {
    const errors = leaves(sweep.grid_error?.[group]);
    return {
      title: `${GROUPS[group]} by ${sweep.parameter}${part}${errors.size ? `, ${WITH_ERROR}` : ""}`,
      columns: shown.map((n) => `${Number(sweep.values[n].toPrecision(6))}`),
      rows: [...leaves(sweep[group])].map(([name, values]) => [
        name,
        ...shown.map((n) => ({ value: values[n], error: errors.get(name)?.[n] })),
      ]),
    };
  });
  const failures = sweep.errors.slice(0, MOST_POINTS).map(({ value, code, detail }) => ({
    code,
    message: `At ${sweep.parameter} = ${value}: ${detail}`,
  }));
  const calibrated = equilibria(["value"], { calibrated: job.headline.calibrated });
  return { tables: [...calibrated, ...tables], failures, leading: [] };
}

async function transition(job) {
  const { headline } = job;
  const { spec } = await api.fields(job, ["spec.task.snapshots"]);
  const result = await api.fields(job, [
    "paths",
    ...groupsOf(headline).flatMap((group) => (group === "calibrated" ? [] : [`after.${group}`])),
    ...WELFARE.map((name) => `welfare.${name}`),
    ...(headline.grid_error ? ["after.grid_error", "grid_error.paths", "time_error"] : []),
    ...(spec.task.snapshots.length ? ["snapshots.t"] : []),
  ]);
  const { t, ...series } = result.paths;
  const errors = headline.grid_error ? [leaves(result.time_error), leaves(result.grid_error.paths)] : [];
  const paths = {
    title: "Paths",
    columns: ["at t = 0", `at t = ${Number(t.at(-1).toPrecision(3))}`, ...["largest time error", "largest grid error"].slice(0, errors.length)],
    rows: [...leaves(series)].map(([name, values]) => [
      name,
      { value: values[0] },
      { value: values.at(-1) },
      ...errors.map((each) => ({ error: largest(each.get(name)) })),
    ]),
  };
  const suffix = headline.grid_error ? ` ${WITH_ERROR}` : "";
  return {
    leading: WELFARE.map((name) => [`welfare.${name}`, { value: result.welfare[name] }]),
    tables: [...equilibria([`before${suffix}`, `after${suffix}`], headline, result.after), paths],
    dates: result.snapshots?.t,
  };
}

function largest(errors) {
  const known = errors?.filter((each) => each !== null);
  return known?.length ? known.reduce((most, each) => Math.max(most, Math.abs(each)), 0) : undefined;
}

async function aggregateShocks(job) {
  const { moments } = await api.fields(job, ["moments"]);
  const table = {
    title: "Moments",
    columns: ["standard deviation", "correlation with the shock", `autocorrelation at ${moments.lags[0]}`],
    rows: Object.entries(moments.std).map(([name, value]) => [
      name,
      { value },
      { value: moments.correlation[name]?.shock },
      { value: moments.autocorrelation[name]?.[0] },
    ]),
  };
  return { tables: [table, ...stationary(job)], leading: leadingOf(stationary(job)) };
}

const leadingOf = (tables) => tables.flatMap((table) => table.rows).slice(0, LEADING);

const TASKS = { sweep, transition, aggregate_shocks: aggregateShocks };

/** `leading` rows and `tables`, and where there are any a sweep's `failures` and the snapshots' `dates`. */
export async function figuresOf(job) {
  if (job.task in TASKS) return TASKS[job.task](job);
  const tables = stationary(job);
  return { tables, leading: leadingOf(tables) };
}
