//! Telling SQL that changes or locks rows from SQL that reads, and from prose.

/// Words that begin a statement which changes something.
const CHANGES: &[&str] = &[
    "INSERT INTO",
    "INSERT OR",
    "INSERT IGNORE",
    "REPLACE INTO",
    "UPSERT INTO",
    "MERGE INTO",
    "DELETE FROM",
    "CREATE TABLE",
    "ALTER TABLE",
    "DROP TABLE",
    "TRUNCATE TABLE",
    "LOCK TABLE",
    "LOCK TABLES",
    "REFRESH MATERIALIZED VIEW",
];
/// Words that make a query change or lock something.
const EFFECTS: &[&str] = &[
    "INSERT INTO",
    "DELETE FROM",
    "FOR UPDATE",
    "FOR NO KEY UPDATE",
    "FOR SHARE",
    "FOR KEY SHARE",
    "LOCK IN SHARE MODE",
    "NEXTVAL",
    "SETVAL",
    "PG_NOTIFY",
    "PG_ADVISORY_LOCK",
    "PG_ADVISORY_XACT_LOCK",
    "PG_TRY_ADVISORY_LOCK",
    "PG_TRY_ADVISORY_XACT_LOCK",
];

/// The words by which `text` changes or locks rows, if it does.
pub(super) fn effect(text: &str) -> Option<&'static str> {
    code_of(text).split(';').find_map(|statement| {
        let is_in_word = |it: char| it.is_alphanumeric() || "_.{}".contains(it);
        let words: Vec<_> =
            statement.split(|it| !is_in_word(it)).filter(|it| !it.is_empty()).collect();
        let first = *words.first()?;
        // Prose begins with one capital, and SQL is seldom written so.
        let is_shouted = first == first.to_uppercase();
        let words = format!(" {} ", words.join(" ")).to_uppercase();
        let has = |phrase: &&str| words.contains(&format!(" {phrase} "));
        let begins = |phrase: &&str| words.starts_with(&format!(" {phrase} "));
        let is_query = ["SELECT", "WITH"].iter().any(begins);
        let is_update = begins(&"UPDATE")
            && (is_shouted || (has(&"SET") && statement.contains('=')))
            && words.trim() != "UPDATE";
        if is_update || (begins(&"WITH") && has(&"UPDATE") && has(&"SET")) {
            Some("UPDATE")
        } else if is_shouted && begins(&"TRUNCATE") {
            Some("TRUNCATE")
        } else if is_shouted && begins(&"CALL") && statement.contains('(') {
            Some("CALL")
        } else {
            let change = CHANGES.iter().copied().find(begins);
            let change = change.filter(|_| {
                is_shouted || first == first.to_lowercase() || ["VALUES", "WHERE"].iter().any(has)
            });
            // A piece in capitals may be for a query builder.
            change.or_else(|| {
                EFFECTS.iter().copied().find(has).filter(|it| is_query || statement.contains(it))
            })
        }
    })
}

/// `text` without its comments, and with a plain word in place of each thing in quotes.
fn code_of(mut text: &str) -> String {
    const ASIDES: [(&str, &str, &str); 5] = [
        ("--", "\n", " "),
        ("/*", "*/", " "),
        ("'", "'", " x "),
        ("\"", "\"", " x "),
        ("`", "`", " x "),
    ];
    let mut code = String::new();
    while let Some((start, (opening, closing, stand_in))) =
        ASIDES.iter().filter_map(|aside| Some((text.find(aside.0)?, aside))).min()
    {
        code.extend([&text[..start], stand_in]);
        text = text[start + opening.len()..].split_once(closing).map_or("", |(_, rest)| rest);
    }
    code + text
}

#[cfg(test)]
mod tests {
    use super::effect;

    #[test]
    fn statements_that_change_or_lock_are_found() {
        for (sql, expected) in [
            ("UPDATE jobs SET taken = true RETURNING id", "UPDATE"),
            ("\n  update \"user\" set name = $1", "UPDATE"),
            ("UPDATE {table} ", "UPDATE"),
            ("-- name: claim\ninsert into jobs values (1)", "INSERT INTO"),
            ("INSERT OR REPLACE INTO jobs VALUES (1)", "INSERT OR"),
            ("with gone as (delete from jobs returning *) select * from gone", "DELETE FROM"),
            ("WITH next AS (SELECT 1) UPDATE jobs SET a = 1", "UPDATE"),
            ("select 1; delete from jobs", "DELETE FROM"),
            ("select * from jobs\nfor\n  update skip locked", "FOR UPDATE"),
            (" FOR NO KEY UPDATE", "FOR NO KEY UPDATE"),
            ("SELECT nextval('ids')", "NEXTVAL"),
            ("TRUNCATE jobs", "TRUNCATE"),
            ("Insert into jobs values (1)", "INSERT INTO"),
            ("CALL take_job()", "CALL"),
        ] {
            assert_eq!(effect(sql), Some(expected), "{sql}");
        }
    }

    #[test]
    fn reads_and_prose_are_not() {
        for text in [
            "SELECT updated_at, deleted, last_update FROM jobs ORDER BY updated_at",
            "SELECT * FROM log WHERE action = 'DELETE FROM' OR \"for update\" -- INSERT INTO",
            "SELECT /* not FOR UPDATE */ replace(name, 'a', 'b') FROM users",
            "failed to update the user",
            "update failed",
            "update interval must be set",
            "waiting for update",
            "Delete from the list failed",
            "truncate it",
            "UPDATE",
            "DELETE",
            "",
        ] {
            assert_eq!(effect(text), None, "{text}");
        }
    }
}
