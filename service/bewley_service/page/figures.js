// Which numbers of a result are shown. Results can be many megabytes, so only these fields are fetched.
//
// A table is `{title, columns, rows}`, a row is `[name, ...cells]`, and a cell is `{value, error}`.

import * as api from "./api.js";
import { number } from "./tables.js";

const GROUPS = { calibrated: "Calibrated", prices: "Prices", aggregates: "Aggregates", statistics: "Statistics" };
const WELFARE = ["mean_gain", "utilitarian_gain", "share_gaining"];
const LEADING = 5;
const MOST_POINTS = 21;
const MOST_TARGETS = 60;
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

// Beyond the figures at rest, what a sweep shows of the task that it repeats.
const SWEPT = { welfare: "Welfare", loss: "Loss", estimated: "Estimates", "moments.std": "Standard deviations", "after.aggregates": "Aggregates after" };
const at = (tree, path) => path.split(".").reduce((node, key) => node?.[key], tree);

async function sweep(job) {
  const { sweep } = await api.fields(job, ["sweep"]);
  const names = sweep.parameters ?? [sweep.parameter];
  const axes = sweep.parameters?.map((path) => at(sweep.values, path)) ?? [sweep.values];
  const points = axes.reduce((found, axis) => found.flatMap((point) => axis.map((x) => [...point, x])), [[]]);
  const count = Math.min(points.length, MOST_POINTS);
  const shown = Array.from({ length: count }, (_, n) => Math.round((n * (points.length - 1)) / (count - 1 || 1)));
  const part = count < points.length ? ` (${count} of ${points.length} points)` : "";
  const byPoint = (values) => values?.flat(axes.length - 1);
  // Of responses and paths, the first date.
  const dated = ["responses", "deviations"].filter((group) => sweep[group]);
  const first = Object.fromEntries(dated.map((group) => [group, `${group[0].toUpperCase()}${group.slice(1)} at t = ${sweep[group].t.flat(9)[0]}`]));
  const tables = Object.entries({ ...SWEPT, ...first, ...GROUPS }).flatMap(([group, title]) => {
    const read = (values, n) => (group in first ? byPoint(values)?.[n][0] : byPoint(values)?.[n]);
    const errors = leaves(group.startsWith("after.") ? sweep.after?.grid_error?.aggregates : at(sweep.grid_error, group));
    const series = [...leaves(at(sweep, group))].filter(([name]) => !(group in first && name === "t") && !name.startsWith("by_cohort."));
    const rows = shown.map((n) => [
      points[n].map((x) => number(x)).join(", "),
      ...series.map(([name, values]) => ({ value: read(values, n), error: read(errors.get(name), n) })),
    ]);
    const heading = `${title}${part}${errors.size ? `, ${WITH_ERROR}` : ""}`;
    return series.length ? [{ title: heading, corner: names.join(", "), columns: series.map(([name]) => name), rows }] : [];
  });
  const failures = sweep.errors.slice(0, MOST_POINTS).map(({ value, code, detail }) => ({
    code,
    message: `At ${names.map((name, k) => `${name} = ${[value].flat()[k]}`).join(", ")}: ${detail}`,
  }));
  const calibrated = stationary({ headline: { calibrated: job.headline.calibrated, grid_error: job.headline.grid_error } });
  return { tables: [...calibrated, ...tables], failures, leading: [] };
}

/** A planner's loss beside that of the rule alone. */
async function losses(job, spec) {
  if (!spec.task.planner) return [];
  const { loss, grid_error: errors } = await api.fields(job, ["loss", ...(spec.solver.estimate_error ? ["grid_error.loss"] : [])]);
  const row = (label, name) => [label, { value: loss[name], error: errors?.loss[name] }];
  return [{ title: "Loss", columns: [errors ? "value ± error" : "value"], rows: [row("optimal", "optimal"), row("rule alone", "without")] }];
}

const errorPath = (gain) => gain.replace(/welfare\.(\w+)$/, "grid_error.welfare.$1");

async function transition(job, spec) {
  const { headline } = job;
  // In an economy, welfare and snapshots are each agent's own.
  const homes = job.model === "economy" ? Object.keys(headline.agents ?? {}).map((name) => `agents.${name}.`) : [""];
  const gains = homes.flatMap((home) => WELFARE.slice(0, home ? 1 : undefined).map((name) => `${home}welfare.${name}`));
  const snapshots = spec.task.snapshots.length && homes.length ? [`${homes[0]}snapshots.t`] : [];
  const lumps = [...leaves(headline).keys()].filter((path) => homes.some((home) => path.startsWith(`${home}impact.`)));
  const lumpErrors = (path) => ["grid_error", "time_error"].map((kind) => path.replace(/impact\.[^.]+$/, `${kind}.$&`));
  const result = await api.fields(job, [
    "paths",
    "deviations",
    ...groupsOf(headline).flatMap((group) => (group === "calibrated" ? [] : [`after.${group}`])),
    ...gains,
    ...(headline.grid_error ? ["after.grid_error", "grid_error.paths", "grid_error.deviations", "time_error", ...gains.map(errorPath)] : []),
    ...(headline.grid_error ? lumps.flatMap(lumpErrors) : []),
    ...snapshots,
  ]);
  const found = leaves(result);
  const { t, ...series } = result.paths;
  const errors = headline.grid_error ? [leaves(result.time_error), leaves(result.grid_error.paths)] : [];
  const paths = {
    title: "Paths",
    columns: ["at t = 0", `at t = ${Number(t.at(-1).toPrecision(3))}`, "furthest from rest", ...["largest time error", "largest grid error"].slice(0, errors.length)],
    rows: [...leaves(series)].map(([name, values]) => [
      name,
      { value: values[0] },
      { value: values.at(-1) },
      furthest(found, name),
      ...errors.map((each) => ({ error: largest(each.get(name)) })),
    ]),
  };
  const impact = {
    title: "Moves made at once, at t = 0",
    columns: [headline.grid_error ? "mass or total ± error" : "mass or total"],
    rows: lumps.map((path) => [
      path.replace(/^agents\./, "").replace(/impact\.([^.]+)$/, "$1"),
      { value: leaves(headline).get(path), error: lumpErrors(path).reduce((sum, each) => sum + Math.abs(found.get(each) ?? 0), 0) },
    ]),
  };
  const suffix = headline.grid_error ? ` ${WITH_ERROR}` : "";
  return {
    leading: gains.slice(0, LEADING).map((path) => [path, { value: found.get(path), error: found.get(errorPath(path)) }]),
    tables: [
      ...(await losses(job, spec)),
      ...equilibria([`before${suffix}`, `after${suffix}`], headline, result.after),
      ...(lumps.length ? [impact] : []),
      paths,
      ...(await averages(job, spec.task.averages)),
    ],
    dates: found.get(snapshots[0]),
  };
}

/** A path's largest deviation from rest, whose error is far less than that of its level. */
function furthest(found, name) {
  const values = found.get(`deviations.${name}`);
  if (!values) return {};
  const peak = values.reduce((best, x, n) => (Math.abs(x) > Math.abs(values[best]) ? n : best), 0);
  if (values[peak] === null) return { value: null };
  return { value: values[peak], error: found.get(`grid_error.deviations.${name}`)?.[peak] + found.get(`time_error.${name}`)?.[peak] };
}

function largest(errors) {
  const known = errors?.filter((each) => each !== null);
  return known?.length ? known.reduce((most, each) => Math.max(most, Math.abs(each)), 0) : undefined;
}

async function aggregateShocks(job, spec) {
  const fields = ["moments", ...(spec.solver.estimate_error ? ["grid_error.moments.std"] : [])];
  const { moments, grid_error: errors } = await api.fields(job, fields);
  const shocks = Object.keys(spec.task.shocks ?? {});
  const ties = shocks.length ? shocks.map((name) => `share of variance from ${name}`) : ["correlation with the shock"];
  const [found, errorsOfStd] = [leaves(moments), leaves(errors?.moments.std)];
  const tiesOf = (name) =>
    shocks.length ? shocks.map((shock) => found.get(`variance_share.${name}.${shock}`)) : [found.get(`correlation.${name}.shock`)];
  const table = {
    title: "Moments",
    columns: ["standard deviation", ...ties, `autocorrelation at ${moments.lags[0]}`],
    rows: [...leaves(moments.std)].map(([name, value]) => [
      name,
      { value, error: errorsOfStd.get(name) },
      ...tiesOf(name).map((tie) => ({ value: tie })),
      { value: found.get(`autocorrelation.${name}`)?.[0] },
    ]),
  };
  const means = await averages(job, spec.task.averages);
  const atRest = stationary(job);
  return { tables: [...(await losses(job, spec)), table, ...means, ...atRest], leading: leadingOf(atRest) };
}

async function mobility(job, spec) {
  if (!spec.statistics?.mobility) return [];
  const paths = ["statistics.mobility", ...(spec.solver.estimate_error ? ["grid_error.statistics.mobility"] : [])];
  const [chances, errors] = leaves(await api.fields(job, paths)).values();
  const rows = chances.map((row, i) => [`from ${i + 1}`, ...row.map((value, j) => ({ value, error: errors?.[i][j] }))]);
  return [{ title: "Mobility between groups, poorest first", columns: chances.map((_, j) => `to ${j + 1}`), rows }];
}

async function posterior(job) {
  const groups = ["mean", "sd", "quantiles", "r_hat", "effective_draws"];
  const found = await api.fields(job, [...groups.map((group) => `posterior.${group}`), "simulation_error"]);
  const [means, ...others] = groups.map((group) => leaves(found.posterior[group]));
  const errors = leaves(found.simulation_error.posterior.mean);
  const rows = [...means].map(([name, mean]) => {
    const [sd, quantiles, rHat, effective] = others.map((each) => each.get(name));
    const rest = [sd, ...quantiles, rHat, effective && Math.round(effective)];
    return [name, { value: mean, error: errors.get(name) }, ...rest.map((value) => ({ value }))];
  });
  const columns = ["mean ± simulation error", "sd", "5%", "50%", "95%", "r_hat", "effective draws"];
  const evidence = { value: job.headline.log_marginal_likelihood, error: found.simulation_error.log_marginal_likelihood };
  return { tables: [{ title: "Posterior", columns, rows }], leading: [["log_marginal_likelihood", evidence]] };
}

async function forecast(job) {
  const { t, mean, deviation } = (await api.fields(job, ["forecast"])).forecast;
  const shown = [...new Set([0, 1, 2, 3].map((n) => Math.round((n * (t.length - 1)) / 3)))];
  const spreads = leaves(deviation);
  const rows = [...leaves(mean)].map(([name, values]) => [
    name,
    ...shown.map((k) => ({ value: values[k], error: spreads.get(name)[k] })),
  ]);
  return [{ title: "Forecast ± its standard deviation", columns: shown.map((k) => `${k + 1} ahead`), rows }];
}

async function estimate(job, spec) {
  const { estimated, standard_errors: spreads, log_likelihood: value, grid_error: errors } = job.headline;
  const rows = [...leaves(estimated)].map(([name, each]) => [name, { value: each, error: leaves(spreads).get(name) }]);
  const title = leaves(spec.task.priors).size ? "The posterior's mode" : "Estimates";
  const own = rows.length ? [{ title, columns: ["value ± standard error"], rows }] : [];
  const drawn = spec.task.draws ? await posterior(job) : { tables: [], leading: [] };
  return {
    tables: [...drawn.tables, ...own, ...(spec.task.forecast ? await forecast(job) : []), ...stationary(job)],
    leading: [...drawn.leading, ["log_likelihood", { value, error: errors?.log_likelihood }], ...rows].slice(0, LEADING),
  };
}

const leadingOf = (tables) => tables.flatMap((table) => table.rows).slice(0, LEADING);

/** A search's own figures, and then those of its inner task, which is the one in the result's `spec`. */
async function search(job, spec) {
  const [group, aim] = job.task === "optimize" ? ["optimal", "objective"] : ["estimated", "distance"];
  const found = job.task === "optimize" ? job.headline : { ...job.headline, ...(await api.fields(job, ["fit"])) };
  const errors = leaves(found.standard_errors ?? found.grid_error?.optimal);
  const rows = [...leaves(found[group])].map(([name, value]) => [name, { value, error: errors.get(name) }]);
  const own = [{ title: found.fit ? "Estimates" : "Optimal", columns: [found.fit ? "value ± standard error" : `value ${WITH_ERROR}`], rows }];
  if (found.fit) {
    const columns = ["target", "model", "error"].map((each) => leaves(found.fit[each]));
    const fits = [...columns[0].keys()].flatMap((name) => {
      const [targets, models, spreads] = columns.map((each) => [each.get(name)].flat(9));
      return targets.map((value, k) => [targets.length > 1 ? `${name}[${k}]` : name, { value, error: spreads[k] }, { value: models[k] }]);
    });
    own.push({ title: "Fit", columns: ["target ± standard error", "model"], rows: fits.slice(0, MOST_TARGETS) });
  }
  const inner = await figuresOf({ ...job, task: spec.task.type }, spec);
  const value = [aim, { value: found[aim], error: found.grid_error?.[aim] }];
  return { ...inner, tables: [...own, ...inner.tables], leading: [...rows.slice(0, LEADING - 1), value] };
}

const TASKS = { sweep, transition, aggregate_shocks: aggregateShocks, estimate, optimize: search, minimum_distance: search };

/** `leading` rows and `tables`, and where there are any a sweep's `failures` and the snapshots' `dates`. */
export async function figuresOf(job, spec) {
  if (job.task in TASKS) return TASKS[job.task](job, spec);
  const tables = stationary(job);
  return { tables: [...tables, ...(await mobility(job, spec))], leading: leadingOf(tables) };
}
