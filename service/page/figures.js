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

const ofAgent = (name, tables) => tables.map((table) => ({ ...table, title: `${table.title} of ${name}` }));

function stationary({ headline }) {
  const own = (tree) => equilibria([tree.grid_error ? `value ${WITH_ERROR}` : "value"], tree);
  return [...own(headline), ...Object.entries(headline.agents ?? {}).flatMap(([name, tree]) => ofAgent(name, own(tree)))];
}

/** The means over the task's spans, with the parts of consumption where it has any. */
async function averages(job, spans) {
  if (!spans) return [];
  const rows = [...leaves((await api.fields(job, ["averages"])).averages)]
    .filter(([name]) => !name.startsWith("decomposition.") || name.includes(".consumption."))
    .map(([name, values]) => [name, ...values.map((value) => ({ value }))]);
  return [{ title: "Averages", columns: spans.map(([from, to]) => `t = ${from} to ${to}`), rows }];
}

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
  const { spec } = await api.fields(job, ["spec.task"]);
  // In an economy, welfare and snapshots are each agent's own.
  const homes = job.model === "economy" ? Object.keys(headline.agents ?? {}).map((name) => `agents.${name}.`) : [""];
  const gains = homes.flatMap((home) => WELFARE.slice(0, home ? 1 : undefined).map((name) => `${home}welfare.${name}`));
  const snapshots = spec.task.snapshots.length && homes.length ? [`${homes[0]}snapshots.t`] : [];
  const result = await api.fields(job, [
    "paths",
    ...groupsOf(headline).flatMap((group) => (group === "calibrated" ? [] : [`after.${group}`])),
    ...gains,
    ...(headline.grid_error ? ["after.grid_error", "grid_error.paths", "time_error"] : []),
    ...snapshots,
  ]);
  const found = leaves(result);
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
    leading: gains.slice(0, LEADING).map((path) => [path, { value: found.get(path) }]),
    tables: [
      ...equilibria([`before${suffix}`, `after${suffix}`], headline, result.after),
      paths,
      ...(await averages(job, spec.task.averages)),
    ],
    dates: found.get(snapshots[0]),
  };
}

function largest(errors) {
  const known = errors?.filter((each) => each !== null);
  return known?.length ? known.reduce((most, each) => Math.max(most, Math.abs(each)), 0) : undefined;
}

async function aggregateShocks(job) {
  const { moments, spec } = await api.fields(job, ["moments", "spec.task"]);
  const shocks = Object.keys(spec.task.shocks ?? {});
  const ties = shocks.length ? shocks.map((name) => `share of variance from ${name}`) : ["correlation with the shock"];
  const tiesOf = (name) =>
    shocks.length ? shocks.map((shock) => moments.variance_share[name]?.[shock]) : [moments.correlation[name]?.shock];
  const table = {
    title: "Moments",
    columns: ["standard deviation", ...ties, `autocorrelation at ${moments.lags[0]}`],
    rows: Object.entries(moments.std).map(([name, value]) => [
      name,
      { value },
      ...tiesOf(name).map((tie) => ({ value: tie })),
      { value: moments.autocorrelation[name]?.[0] },
    ]),
  };
  const means = await averages(job, spec.task.averages);
  return { tables: [table, ...means, ...stationary(job)], leading: leadingOf(stationary(job)) };
}

const leadingOf = (tables) => tables.flatMap((table) => table.rows).slice(0, LEADING);

const TASKS = { sweep, transition, aggregate_shocks: aggregateShocks };

/** `leading` rows and `tables`, and where there are any a sweep's `failures` and the snapshots' `dates`. */
export async function figuresOf(job) {
  if (job.task in TASKS) return TASKS[job.task](job);
  const tables = stationary(job);
  return { tables, leading: leadingOf(tables) };
}
