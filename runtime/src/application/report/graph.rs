//! The report as a drawing, for Graphviz or Mermaid. Names of beans, interfaces and mounts hold
//! nothing that either language would need escaped.

use std::collections::HashMap;

use super::Report;
use crate::sandbox::Name;

struct Edge<'a> {
    from: usize,
    to: usize,
    label: &'a str,
    is_import: bool,
}

impl Report {
    /// Each node's two lines, and the edges. Routes are nodes after the beans.
    fn graph(&self) -> (Vec<(&str, &str)>, Vec<Edge<'_>>) {
        let mut nodes: Vec<_> = self
            .beans
            .iter()
            .map(|bean| (bean.name.as_str(), bean.scope.as_str()))
            .collect();
        let numbers: HashMap<&str, usize> = nodes
            .iter()
            .enumerate()
            .map(|(number, (name, _))| (*name, number))
            .collect();
        let mut edges = Vec::new();
        let mut connect = |from, to: &str, label, is_import| {
            edges.extend(numbers.get(to).map(|&to| Edge {
                from,
                to,
                label,
                is_import,
            }))
        };
        for (from, bean) in self.beans.iter().enumerate() {
            for (import, providers) in &bean.wired {
                let unversioned = &import[..Name::new(import).unversioned().len()];
                providers
                    .iter()
                    .for_each(|provider| connect(from, provider, unversioned, true));
            }
            bean.depends_on
                .iter()
                .for_each(|name| connect(from, name, "depends-on", false));
            bean.factory
                .iter()
                .for_each(|name| connect(from, name, "factory", false));
        }
        for route in &self.routes {
            connect(nodes.len(), &route.bean, "serves", false);
            nodes.push((&route.path, "route"));
        }
        (nodes, edges)
    }

    pub fn to_dot(&self) -> String {
        let (nodes, edges) = self.graph();
        let declared = nodes
            .iter()
            .map(|(name, kind)| format!("  \"{name}\" [label=\"{name}\\n{kind}\"];\n"));
        let edges = edges.iter().map(|edge| {
            let style = if edge.is_import { "" } else { ", style=dashed" };
            format!(
                "  \"{}\" -> \"{}\" [label=\"{}\"{style}];\n",
                nodes[edge.from].0, nodes[edge.to].0, edge.label
            )
        });
        format!(
            "digraph beans {{\n  rankdir=LR;\n  node [shape=box];\n{}}}\n",
            declared.chain(edges).collect::<String>()
        )
    }

    /// Nodes go by number, since a bean may be called `end` or `graph`.
    pub fn to_mermaid(&self) -> String {
        let (nodes, edges) = self.graph();
        // Mermaid reads labels as Markdown, in which `*` is emphasis.
        let nodes = nodes
            .iter()
            .enumerate()
            .map(|(number, (name, kind))| format!("  n{number}[\"{}<br>{kind}\"]\n", name.replace('*', "#42;")));
        let edges = edges.iter().map(|edge| {
            format!(
                "  n{} {}|\"{}\"| n{}\n",
                edge.from,
                if edge.is_import { "-->" } else { "-.->" },
                edge.label,
                edge.to
            )
        });
        format!("flowchart LR\n{}", nodes.chain(edges).collect::<String>())
    }
}
