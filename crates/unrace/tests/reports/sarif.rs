//! The SARIF report.

use crate::support::{Project, list};
use serde_json::{Value, json};

fn sarif_run(project: &Project, program: &str) -> Value {
    project.run(&["--sarif", "report.sarif", "--", program]);
    let mut log: Value = serde_json::from_str(&project.read("report.sarif")).unwrap();
    assert_eq!(log["version"], "2.1.0");
    log["runs"][0].take()
}

#[test]
fn a_result_points_at_both_accesses() {
    let project = Project::in_folder("my project");
    project.write("bank.c", project.read("bank.c").replace("\"teller\"", "\"{0}[a](b)\""));
    project.build("gcc", "bank.c", "");
    let run = sarif_run(&project, "./bank");
    assert!(
        run["originalUriBaseIds"]["SRCROOT"]["uri"].as_str().unwrap().ends_with("/my%20project/")
    );

    let [result] = list(&run["results"]) else { panic!("{run:#}") };
    assert_eq!(result["ruleId"], run["tool"]["driver"]["rules"][0]["id"]);
    let at = |line| json!({ "artifactLocation": { "uri": "bank.c", "uriBaseId": "SRCROOT" }, "region": { "startLine": line } });
    assert_eq!(result["locations"][0]["physicalLocation"], at(34));
    assert_eq!(result["relatedLocations"][0]["physicalLocation"], at(18));
    assert_eq!(
        result["message"]["text"],
        "Data race on `savings.balance`. Read of 8 bytes by the main thread, holding `ledger` for \
         reading. Earlier write of 8 bytes by thread 1 \"{{0}}\\[a\\](b)\", holding `savings.lock`."
    );
    // Two accesses, two locks, one thread.
    assert_eq!(list(&result["stacks"]).len(), 5);
}

#[test]
fn an_incomplete_run_is_no_success() {
    let invocation = &sarif_run(&Project::new(), "true")["invocations"][0];
    assert_eq!(invocation["executionSuccessful"], false);
    assert_eq!(invocation["toolExecutionNotifications"][0]["descriptor"]["id"], "nothing-watched");
}
