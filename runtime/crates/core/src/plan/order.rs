//! Sorts beans into the order in which they start, and reports cycles.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};

use indexmap::IndexMap;

use super::wiring::Wirer;
use super::{Planned, Request, Scope};
use wasmboot_config::diagnostics::{Problem, Problems};

/// A dependency: one bean must start before another.
#[derive(Clone)]
struct Edge {
    to: usize,
    /// Such as "imports shop:pay/gateway@1.0.0".
    label: String,
    /// An import can be wired before its provider has started. Nothing else can.
    is_import: bool,
}

/// The planned beans with their edges, in the order they were reached.
type Graph = IndexMap<usize, Vec<Edge>>;

/// Plans the roots and all that they can reach, with each bean after those that it needs.
pub(super) fn sort(wirer: &mut Wirer<'_>, request: &Request<'_>, problems: &mut Problems) -> Vec<Planned> {
    let own_count = request.resolved.definitions.len();
    let mut planned = HashMap::new();
    let mut graph = Graph::new();
    let mut pending: VecDeque<usize> = request.roots.iter().copied().collect();
    while let Some(bean) = pending.pop_front() {
        if bean < own_count && !graph.contains_key(&bean) {
            let plan = wirer.plan(bean, problems);
            pending.extend(
                plan.providers()
                    .chain(plan.depends_on.iter().copied())
                    .chain(plan.factory),
            );
            let mut edges = edges(wirer, &plan);
            edges.retain(|edge| edge.to < own_count);
            graph.insert(bean, edges);
            planned.insert(bean, plan);
        }
    }
    let (order, cycles) = depth_first_search(&graph, |_, _| true);
    if !request.allows_cycles {
        problems.extend(cycles.iter().map(|cycle| cycle_problem(wirer, cycle, false)));
    } else if !cycles.is_empty() {
        problems.extend(
            forbidden_cycles(wirer, &graph)
                .iter()
                .map(|cycle| cycle_problem(wirer, cycle, true)),
        );
    }
    order.iter().filter_map(|bean| planned.remove(bean)).collect()
}

fn edges(wirer: &Wirer<'_>, plan: &Planned) -> Vec<Edge> {
    let edge = |to, label: &str| Edge {
        to,
        label: label.to_owned(),
        is_import: false,
    };
    let mut edges: Vec<Edge> = plan.depends_on.iter().map(|&to| edge(to, "depends on")).collect();
    edges.extend(plan.factory.map(|to| edge(to, "is made by")));
    for (body, wires) in wirer.definition(plan.bean).bodies.iter().zip(&plan.wires) {
        let imports = body.binary.world.imports.iter().zip(wires.iter());
        for (port, wire) in imports.filter(|(_, wire)| !wire.is_lazy()) {
            edges.extend(wire.providers().iter().map(|provider| Edge {
                is_import: true,
                ..edge(provider.bean, &format!("imports {}", port.name))
            }));
        }
    }
    edges
}

/// Each bean of a cycle with the edge that leaves it.
type Cycle<'a> = Vec<(usize, &'a Edge)>;

/// Searches depth first, without recursion, since a chain may be thousands of beans long. Returns the beans in
/// post-order, and a cycle for each back edge.
fn depth_first_search(graph: &Graph, follows: impl Fn(usize, &Edge) -> bool) -> (Vec<usize>, Vec<Cycle<'_>>) {
    const MAX_REPORTED_CYCLES: usize = 20;
    let mut order = Vec::new();
    let mut cycles = Vec::new();
    // Each visited bean, with its index in `path` for as long as it is on the path.
    let mut visited: HashMap<usize, Option<usize>> = HashMap::new();
    for &root in graph.keys() {
        if visited.contains_key(&root) {
            continue;
        }
        visited.insert(root, Some(0));
        // Each bean on the path, with the index of its next edge.
        let mut path = vec![(root, 0)];
        while let Some((bean, next)) = path.last_mut() {
            let bean = *bean;
            let edge = graph[&bean].get(*next);
            *next += 1;
            let Some(edge) = edge else {
                visited.insert(bean, None);
                order.push(bean);
                path.pop();
                continue;
            };
            if !follows(bean, edge) {
                continue;
            }
            match visited.get(&edge.to) {
                None => {
                    visited.insert(edge.to, Some(path.len()));
                    path.push((edge.to, 0));
                }
                Some(Some(start)) if cycles.len() < MAX_REPORTED_CYCLES => {
                    cycles.push(
                        path[*start..]
                            .iter()
                            .map(|(bean, next)| (*bean, &graph[bean][next - 1]))
                            .collect(),
                    );
                }
                Some(_) => {}
            }
        }
    }
    (order, cycles)
}

/// Returns the cycles that no setting permits: those of prototypes alone, and those through `depends-on` or a factory.
fn forbidden_cycles<'a>(wirer: &Wirer<'_>, graph: &'a Graph) -> Vec<Cycle<'a>> {
    let is_prototype = |bean| wirer.definition(bean).scope == Scope::Prototype;
    let (_, mut cycles) = depth_first_search(graph, |from, edge| is_prototype(from) && is_prototype(edge.to));
    for (&from, edges) in graph {
        for edge in edges.iter().filter(|edge| !edge.is_import) {
            let is_reported = cycles.iter().flatten().any(|(_, known)| std::ptr::eq(*known, edge));
            if !is_reported && let Some(back) = shortest_path(graph, edge.to, from) {
                cycles.push([(from, edge)].into_iter().chain(back).collect());
            }
        }
    }
    cycles
}

fn shortest_path(graph: &Graph, start: usize, goal: usize) -> Option<Cycle<'_>> {
    let mut reached_by: HashMap<usize, Option<(usize, &Edge)>> = HashMap::from([(start, None)]);
    let mut pending = VecDeque::from([start]);
    while !reached_by.contains_key(&goal)
        && let Some(bean) = pending.pop_front()
    {
        for edge in &graph[&bean] {
            if let Entry::Vacant(entry) = reached_by.entry(edge.to) {
                entry.insert(Some((bean, edge)));
                pending.push_back(edge.to);
            }
        }
    }
    let mut path: Cycle<'_> = std::iter::successors(*reached_by.get(&goal)?, |(bean, _)| reached_by[bean]).collect();
    path.reverse();
    Some(path)
}

fn cycle_problem(wirer: &Wirer<'_>, cycle: &Cycle<'_>, allows_cycles: bool) -> Problem {
    let name = |bean: usize| &*wirer.definition(bean).name;
    let mut lines = vec!["┌─────┐".to_owned()];
    for (bean, edge) in cycle {
        lines.push(format!("│  {}", name(*bean)));
        lines.push(format!("↑     ↓ {}", edge.label));
    }
    lines.push("└─────┘".to_owned());
    let names: Vec<&str> = cycle.iter().chain(&cycle[..1]).map(|(bean, _)| name(*bean)).collect();
    let first = match &cycle[0].1 {
        edge if edge.is_import => edge.label.clone(),
        edge => format!("{} `{}`", edge.label, name(edge.to)),
    };
    let (code, fix) = if cycle.iter().any(|(_, edge)| !edge.is_import) {
        (
            "depends-on-cycle",
            "remove one of these; a cycle through `depends-on` or a factory is never allowed",
        )
    } else if allows_cycles {
        (
            "cycle",
            "give one of these prototypes another scope, or make one import lazy",
        )
    } else {
        (
            "cycle",
            "move what they share into another bean, make one import lazy (`wire.NAME.lazy = true`),\nor set `app.allow-circular-references = true`",
        )
    };
    Problem::error(
        code,
        format!("beans form a cycle: {} (`{}` {first})", names.join(" → "), names[0]),
    )
    .at(&wirer.definition(cycle[0].0).place)
    .note(lines.join("\n"))
    .fix(fix)
}
