//! Whether a command line changes anything, which decides what a failure to print its output means.

use clap::ArgMatches;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Effect {
    OnlyPrints,
    Changes,
}

/// The commands whose output is all their work. One that is missing here can never claim that nothing changed.
const ONLY_PRINT: [&str; 37] = [
    "canover",
    "changes",
    "completions",
    "contents",
    "depend generate",
    "diff",
    "facet",
    "filter",
    "flavor",
    "fleet check",
    "fleet plan",
    "fleet profile",
    "fmt",
    "generate",
    "history",
    "info",
    "libraries",
    "lint",
    "list",
    "mediator",
    "property",
    "publisher",
    "query",
    "repo contents",
    "repo diff",
    "repo get",
    "repo info",
    "repo list",
    "repo verify",
    "repo version",
    "search",
    "send generate",
    "variant",
    "verify",
    "version",
    "versions",
    "why",
];

impl Effect {
    pub(crate) fn of(mut matches: &ArgMatches) -> Self {
        let mut names = Vec::new();
        while let Some((name, below)) = matches.subcommand() {
            names.push(name);
            matches = below;
        }
        let is_set = |flag: &str| matches!(matches.try_get_one::<bool>(flag), Ok(Some(true)));
        let only_prints = match names.join(" ").as_str() {
            "avoid" | "unavoid" | "freeze" | "unfreeze" => !matches.contains_id("patterns"),
            "depend resolve" => is_set("to_output"),
            "merge" => is_set("manifests"),
            "mogrify" => !matches.contains_id("output") && !matches.contains_id("printed"),
            "recv" => is_set("newest"),
            name => ONLY_PRINT.contains(&name),
        };
        if only_prints || is_set("dry_run") { Self::OnlyPrints } else { Self::Changes }
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn the_commands_that_only_print_exist() {
        let definition = crate::Cli::command();
        for name in ONLY_PRINT {
            let command = name.split(' ').try_fold(&definition, |command, word| command.find_subcommand(word));
            assert!(command.is_some_and(|command| !command.has_subcommands()), "{name}");
        }
    }
}
