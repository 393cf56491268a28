//! Finds the mutants of one file.

use std::collections::HashMap;
use std::ops::Range;

use syn::spanned::Spanned;
use syn::visit::{self, Visit};
use syn::{Attribute, BinOp, Block, Expr, ReturnType, Signature, Stmt, UnOp};

use crate::mutant::{Change, Mutant};

/// An outer mutant comes before those inside it.
pub fn mutants(file: &str, source: &str) -> syn::Result<Vec<Mutant>> {
    let mut finder = Finder {
        file,
        source,
        function: None,
        namesakes: HashMap::new(),
        found: Vec::new(),
    };
    finder.visit_file(&syn::parse_file(source)?);
    Ok(finder.found)
}

struct Finder<'a> {
    file: &'a str,
    source: &'a str,
    function: Option<String>,
    namesakes: HashMap<String, usize>,
    found: Vec<Mutant>,
}

fn span(code: &impl Spanned) -> Range<usize> {
    code.span().byte_range()
}

impl<'a> Finder<'a> {
    fn text(&self, code: &impl Spanned) -> &'a str {
        &self.source[span(code)]
    }

    fn add(&mut self, code: &impl Spanned, change: Change, how: &str) {
        let Some(function) = &self.function else {
            return;
        };
        let words: Vec<_> = self.text(code).split_whitespace().collect();
        let shown: String = match change {
            Change::Return(_) => "body".into(),
            _ => words.join(" ").chars().take(60).collect(),
        };
        let mut name = format!("{} {function}: {shown} => {how}", self.file);
        let count = self.namesakes.entry(name.clone()).or_default();
        *count += 1;
        if *count > 1 {
            name += &format!(" #{count}");
        }
        self.found.push(Mutant {
            name,
            file: self.file.into(),
            line: code.span().start().line,
            span: span(code),
            change,
        });
    }

    fn force(&mut self, condition: &Expr, value: bool) {
        if !binds(condition) {
            self.add(condition, Change::Force(value), &value.to_string());
        }
    }

    /// Code that is not shipped: tests, and what only the harness calls.
    fn is_left_out(&self, attributes: &[Attribute]) -> bool {
        let mut texts = attributes.iter().map(|it| self.text(it));
        texts.any(|it| it.starts_with("#[cfg(test") || it.starts_with("#[cfg(feature"))
    }

    /// A probe or a prefetch, or an `if` around nothing else.
    fn is_inert(&self, statement: &Stmt) -> bool {
        match statement {
            Stmt::Expr(Expr::MethodCall(call), _) => {
                call.method == "reach" || call.method.to_string().starts_with("prefetch")
            }
            Stmt::Expr(Expr::Call(call), _) => self.text(&call.func).starts_with("prefetch"),
            Stmt::Expr(Expr::If(it), _) if it.else_branch.is_none() => {
                it.then_branch.stmts.iter().all(|it| self.is_inert(it))
            }
            _ => false,
        }
    }

    fn function(&mut self, attributes: &[Attribute], signature: &Signature, body: &Block) {
        let name = signature.ident.to_string();
        let is_inert = name == "fmt" || name.starts_with("prefetch");
        if self.is_left_out(attributes) || signature.constness.is_some() || is_inert {
            return;
        }
        let outer = self.function.replace(name);
        let returned = match &signature.output {
            ReturnType::Default => "()",
            ReturnType::Type(_, returned) => self.text(returned),
        };
        for value in values(returned) {
            self.add(body, Change::Return(value.clone()), &value);
        }
        self.visit_block(body);
        self.function = outer;
    }

    fn binary(&mut self, whole: &Expr, binary: &syn::ExprBinary) {
        let operator = self.text(&binary.op);
        let other = match operator.trim_end_matches('=') {
            _ if matches!(binary.op, BinOp::Eq(_) | BinOp::Ne(_)) => {
                return self.add(whole, Change::Negate, "negated");
            }
            "<" | ">" => {
                self.add(whole, Change::Negate, "negated");
                return self.add(whole, Change::Boundary(span(&binary.op)), "boundary");
            }
            "+" => "-",
            "-" | "*" => "+",
            "/" => "*",
            "%" => "/",
            "&" | "^" => "|",
            "|" => "&",
            "<<" => ">>",
            ">>" => "<<",
            _ => return,
        };
        let (left, right) = (self.text(&binary.left), self.text(&binary.right));
        let other = format!("{other}{}", if operator.ends_with('=') { "=" } else { "" });
        let change = Change::Replace(format!("({left}) {other} ({right})"));
        self.add(whole, change, &format!("{other} for {operator}"));
    }
}

impl Visit<'_> for Finder<'_> {
    fn visit_item_fn(&mut self, it: &syn::ItemFn) {
        self.function(&it.attrs, &it.sig, &it.block);
    }

    fn visit_impl_item_fn(&mut self, it: &syn::ImplItemFn) {
        self.function(&it.attrs, &it.sig, &it.block);
    }

    fn visit_item_mod(&mut self, it: &syn::ItemMod) {
        if !self.is_left_out(&it.attrs) {
            visit::visit_item_mod(self, it);
        }
    }

    fn visit_item_impl(&mut self, it: &syn::ItemImpl) {
        if !self.is_left_out(&it.attrs) {
            visit::visit_item_impl(self, it);
        }
    }

    fn visit_stmt(&mut self, statement: &Stmt) {
        let is_deletable = match statement {
            _ if self.is_inert(statement) => return,
            Stmt::Expr(Expr::Call(_) | Expr::MethodCall(_), Some(_)) => true,
            Stmt::Expr(Expr::Try(_) | Expr::Assign(_) | Expr::Binary(_), Some(_)) => true,
            Stmt::Local(local) => matches!(local.pat, syn::Pat::Wild(_)),
            _ => false,
        };
        if is_deletable {
            self.add(statement, Change::Delete, "deleted");
        }
        visit::visit_stmt(self, statement);
    }

    fn visit_pat_guard(&mut self, it: &syn::PatGuard) {
        self.force(&it.guard, true);
        self.force(&it.guard, false);
        visit::visit_pat_guard(self, it);
    }

    fn visit_expr(&mut self, expression: &Expr) {
        match expression {
            Expr::If(it) => {
                self.force(&it.cond, true);
                self.force(&it.cond, false);
            }
            Expr::Binary(it) if matches!(it.op, BinOp::And(_) | BinOp::Or(_)) => {
                for side in [&it.left, &it.right] {
                    self.force(side, matches!(it.op, BinOp::And(_)));
                }
            }
            Expr::Binary(it) => self.binary(expression, it),
            Expr::Unary(it) if matches!(it.op, UnOp::Not(_)) => {
                let operand = self.text(&it.expr).into();
                self.add(expression, Change::Replace(operand), "no !");
            }
            _ => {}
        }
        visit::visit_expr(self, expression);
    }
}

/// Whether a condition has a `let`, which cannot be put in brackets.
fn binds(condition: &Expr) -> bool {
    match condition {
        Expr::Binary(it) => binds(&it.left) || binds(&it.right),
        other => matches!(other, Expr::Let(_)),
    }
}

/// Plain values that the type may have. The compiler weeds out those that it has not.
fn values(returned: &str) -> Vec<String> {
    let result = returned
        .trim_start_matches("io::")
        .trim_start_matches("crate::");
    if let Some(inner) = result.strip_prefix("Result<") {
        let inner = inner.split([',', '>']).next().unwrap_or(inner);
        return values(inner).iter().map(|it| format!("Ok({it})")).collect();
    }
    let values: &[&str] = match returned {
        "()" => &["()"],
        "bool" => &["true", "false"],
        "u8" | "u16" | "u32" | "u64" | "usize" => &["0", "1"],
        _ if returned.starts_with("Option<") => &["None"],
        _ if returned.contains("impl ") => &[],
        _ => &["Default::default()"],
    };
    values.iter().map(|&it| it.into()).collect()
}
