//! The frame of every page, and the cards in it. A page is sent card by card, as each is ready.

use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::parts::{field, hidden, problem, text};
use crate::job::Job;
use crate::params::Params;

const SECTIONS: [(&str, &str); 5] = [
    ("/", "Overview"),
    ("/record", "Record"),
    ("/topic", "Topics"),
    ("/principal", "Principals"),
    ("/search", "Search"),
];
const PERIODS: [(&str, &str); 4] =
    [("1h", "1 hour"), ("24h", "24 hours"), ("7d", "7 days"), ("30d", "30 days")];
pub const END: PreEscaped<&str> = PreEscaped("</main></body></html>");

fn start(title: &str, bar: Markup) -> Markup {
    html! {
        (DOCTYPE) (PreEscaped("<html lang=\"en\">"))
        head {
            meta charset="utf-8";
            meta name="viewport" content="width=device-width, initial-scale=1";
            title { (kwitness_events::text::printable(title)) " · kwitness" }
            link rel="icon" href="/icon.svg";
            link rel="stylesheet" href="/console.css";
            script src="/console.js" {}
        }
        (PreEscaped("<body>"))
        header {
            a.skip href="#main" { "Skip to the content" }
            a.brand href="/" { img src="/icon.svg" alt="" width="24" height="24"; "kwitness" }
            (bar)
        }
        (PreEscaped("<main id=\"main\">"))
    }
}

pub fn open(job: &Job, path: &str, title: &str) -> Markup {
    let bar = html! {
        nav aria-label="Sections" {
            @for (own, name) in SECTIONS {
                @let period = if own == "/record" { Params::default() } else { job.params.period() };
                a href=(period.link(own)) aria-current=[(own == path).then_some("page")] { (name) }
            }
        }
        .settings {
            @if let Some(user) = &job.user { span.quiet { (text(user)) } }
            label { span.unseen { "Time zone" } select #zone { option value="utc" { "UTC" } option value="local" { "Local time" } } }
            label {
                span.unseen { "Theme" }
                select #theme { option value="system" { "System" } option value="light" { "Light" } option value="dark" { "Dark" } }
            }
        }
    };
    start(title, bar)
}

pub fn heading(kind: &str, name: &str, aside: Markup) -> Markup {
    html! { .heading { div { @if !kind.is_empty() { p.kind { (kind) } } h1 { (text(name)) } } (aside) } }
}

pub fn period_choice(params: &Params, path: &str) -> Markup {
    let (rest, chosen) =
        (params.without(&["since", "until", "after"]), (params.get("since"), params.get("until")));
    let is_custom = chosen.1.is_some()
        || chosen.0.is_some_and(|since| PERIODS.iter().all(|(own, _)| *own != since));
    html! {
        nav.period aria-label="Period" {
            @for (since, name) in PERIODS {
                a href=(rest.with("since", since).link(path)) aria-current=[(chosen == (Some(since), None)).then_some("true")] { (name) }
            }
            a href=(rest.link(path)) aria-current=[(chosen == (None, None)).then_some("true")] { "All" }
            button popovertarget="period" aria-current=[is_custom.then_some("true")] { "Custom" }
        }
        form.fields #period popover action=(path) {
            (hidden(&rest))
            (field(params, "since", "From", "2026-12-20T09:15Z, or 12h"))
            (field(params, "until", "To", "now"))
            button.primary { "Show" }
        }
    }
}

pub struct Card<'a> {
    /// Its anchor in the page.
    pub id: &'a str,
    pub title: &'a str,
    pub command: Option<String>,
    pub is_half: bool,
}

impl<'a> Card<'a> {
    pub fn new(id: &'a str, title: &'a str) -> Self {
        Self { id, title, command: None, is_half: false }
    }

    pub fn command(self, command: String) -> Self {
        Self { command: Some(command), ..self }
    }

    pub fn half(self) -> Self {
        Self { is_half: true, ..self }
    }

    pub fn show(self, job: &Job, contents: Markup) {
        self.fill(job, || Ok(contents));
    }

    /// Shows the card at once, and then its contents or why there are none. `work` may send the
    /// start of the contents itself.
    pub fn fill(self, job: &Job, work: impl FnOnce() -> anyhow::Result<Markup>) {
        let class = if self.is_half { "card half" } else { "card" };
        job.show(html! { (PreEscaped(format!("<section class=\"{class}\" id=\"{}\">", self.id))) h2 { (self.title) } (loading()) });
        let contents =
            work().unwrap_or_else(|error| problem("There is no answer", &format!("{error:#}")));
        job.show(html! {
            (contents)
            @if let Some(command) = self.command {
                .command { code { (command) } button type="button" data-copy aria-label={ "Copy the command for " (self.title) } { "Copy" } }
            }
            (PreEscaped("</section>"))
        });
    }
}

/// It is visible only until something follows it.
pub fn loading() -> Markup {
    html! { p.loading { "Reading the trail…" } }
}

pub fn sign_in(params: &Params, is_wrong: bool) -> Markup {
    html! {
        (start("Sign in", html! {}))
        section.card.alone {
            h1 { "Sign in" }
            p.quiet { "Enter the console's token. It is in the address that the console printed when it started." }
            @if is_wrong { (problem("That token is wrong", "a console without --token-file makes a new one each time it starts")) }
            form.fields {
                (hidden(params))
                label { "Token" input name="token" type="password" required autofocus autocomplete="current-password"; }
                button.primary { "Sign in" }
            }
        }
        (END)
    }
}

pub fn refusal(title: &str, why: &str) -> Markup {
    html! {
        (start(title, html! {}))
        section.card.alone { h1 { (title) } p { (text(why)) } p { a href="/" { "Go to the overview" } } }
        (END)
    }
}
