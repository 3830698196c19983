//! The report as a drawing, for Graphviz or Mermaid.

use std::collections::HashMap;

use super::Report;
use wasmboot_sandbox::Name;

/// The beans' nodes come first, and then those of their routes.
#[derive(Default)]
struct Graph<'a> {
    nodes: Vec<Node>,
    edges: Vec<Edge<'a>>,
    node_of_bean: HashMap<&'a str, usize>,
}

struct Node {
    name: String,
    subtitle: String,
}

struct Edge<'a> {
    from: usize,
    to: usize,
    label: &'a str,
    is_import: bool,
}

impl<'a> Graph<'a> {
    fn new(report: &'a Report) -> Self {
        let mut graph = Self::default();
        for bean in &report.beans {
            graph.node_of_bean.insert(&bean.name, graph.nodes.len());
            graph.nodes.push(Node {
                name: bean.name.clone(),
                subtitle: bean.scope.clone(),
            });
        }
        for (node, bean) in report.beans.iter().enumerate() {
            for (import, providers) in &bean.wired {
                let unversioned = &import[..Name::new(import).unversioned().len()];
                for provider in providers {
                    graph.connect(node, provider, unversioned, true);
                }
            }
            for name in &bean.depends_on {
                graph.connect(node, name, "depends-on", false);
            }
            if let Some(name) = &bean.factory {
                graph.connect(node, name, "factory", false);
            }
        }
        // One node holds all of a bean's routes.
        for bean in &report.beans {
            let mut lines = Vec::new();
            for route in report.routes.iter().filter(|route| route.bean == bean.name) {
                // Only a path can contain characters that Graphviz or Mermaid would need escaped.
                let path = route.path.replace(['"', '\\', '<', '>', '#', '`'], "?");
                lines.push(format!("{} {path}", route.method));
            }
            if !lines.is_empty() {
                graph.connect(graph.nodes.len(), &bean.name, "serves", false);
                graph.nodes.push(Node {
                    name: format!("routes of {}", bean.name),
                    subtitle: lines.join("\n"),
                });
            }
        }
        graph
    }

    /// A bean that is not in the report, such as a parent's, gets no edge.
    fn connect(&mut self, from: usize, bean: &str, label: &'a str, is_import: bool) {
        if let Some(&to) = self.node_of_bean.get(bean) {
            self.edges.push(Edge {
                from,
                to,
                label,
                is_import,
            });
        }
    }
}

impl Report {
    pub fn to_dot(&self) -> String {
        let Graph { nodes, edges, .. } = Graph::new(self);
        let mut dot = "digraph beans {\n  rankdir=LR;\n  node [shape=box];\n".to_owned();
        for Node { name, subtitle } in &nodes {
            let subtitle = subtitle.replace('\n', "\\n");
            dot += &format!("  \"{name}\" [label=\"{name}\\n{subtitle}\"];\n");
        }
        for edge in edges {
            let from = &nodes[edge.from].name;
            let to = &nodes[edge.to].name;
            let style = if edge.is_import { "" } else { ", style=dashed" };
            dot += &format!("  \"{from}\" -> \"{to}\" [label=\"{}\"{style}];\n", edge.label);
        }
        dot + "}\n"
    }

    /// Nodes are numbered, since a bean may be called `end` or `graph`.
    pub fn to_mermaid(&self) -> String {
        let Graph { nodes, edges, .. } = Graph::new(self);
        let mut mermaid = "flowchart LR\n".to_owned();
        for (number, Node { name, subtitle }) in nodes.iter().enumerate() {
            // Mermaid reads labels as Markdown, in which `*` is emphasis.
            let subtitle = subtitle.replace('*', "#42;").replace('\n', "<br>");
            mermaid += &format!("  n{number}[\"{name}<br>{subtitle}\"]\n");
        }
        for edge in edges {
            let arrow = if edge.is_import { "-->" } else { "-.->" };
            mermaid += &format!("  n{} {arrow}|\"{}\"| n{}\n", edge.from, edge.label, edge.to);
        }
        mermaid
    }
}
