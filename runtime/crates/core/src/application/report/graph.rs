//! The report as a drawing, for Graphviz or Mermaid.

use std::collections::HashMap;

use super::Report;
use wasmboot_sandbox::Name;

struct Edge<'a> {
    from: usize,
    to: usize,
    label: &'a str,
    is_import: bool,
}

impl Report {
    /// Returns the nodes, each with its name and its subtitle, and the edges. The routes' nodes follow the beans'.
    fn graph(&self) -> (Vec<(String, String)>, Vec<Edge<'_>>) {
        let mut nodes: Vec<_> = self
            .beans
            .iter()
            .map(|bean| (bean.name.clone(), bean.scope.clone()))
            .collect();
        let numbers: HashMap<&str, usize> = self
            .beans
            .iter()
            .enumerate()
            .map(|(number, bean)| (bean.name.as_str(), number))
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
                for provider in providers {
                    connect(from, provider, unversioned, true);
                }
            }
            for name in &bean.depends_on {
                connect(from, name, "depends-on", false);
            }
            if let Some(name) = &bean.factory {
                connect(from, name, "factory", false);
            }
        }
        // One node holds all of a bean's routes. Only a path can contain characters that Graphviz or Mermaid would need
        // escaped.
        for bean in &self.beans {
            let own = self.routes.iter().filter(|route| route.bean == bean.name);
            let lines: Vec<_> = own
                .map(|route| {
                    format!(
                        "{} {}",
                        route.method,
                        route.path.replace(['"', '\\', '<', '>', '#', '`'], "?")
                    )
                })
                .collect();
            if !lines.is_empty() {
                connect(nodes.len(), &bean.name, "serves", false);
                nodes.push((format!("routes of {}", bean.name), lines.join("\n")));
            }
        }
        (nodes, edges)
    }

    pub fn to_dot(&self) -> String {
        let (nodes, edges) = self.graph();
        let declared = nodes
            .iter()
            .map(|(name, kind)| format!("  \"{name}\" [label=\"{name}\\n{}\"];\n", kind.replace('\n', "\\n")));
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

    /// Nodes are numbered, since a bean may be called `end` or `graph`.
    pub fn to_mermaid(&self) -> String {
        let (nodes, edges) = self.graph();
        // Mermaid reads labels as Markdown, in which `*` is emphasis.
        let nodes = nodes.iter().enumerate().map(|(number, (name, kind))| {
            format!(
                "  n{number}[\"{name}<br>{}\"]\n",
                kind.replace('*', "#42;").replace('\n', "<br>")
            )
        });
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
