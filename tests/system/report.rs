//! The page for one result. `.ci/test_report.py` loads it in a real browser.

use crate::support::processes::Desk;

#[test]
fn the_page_has_every_section_needs_no_network_and_keeps_text_as_text() {
    let desk = Desk::new();
    let mut result = desk.json("run --fronthaul --report direct.html");
    desk.write("result.json", result.to_string());
    desk.ok("report result.json --out page.html");
    let page = desk.read("page.html");
    assert_eq!(page, desk.read("direct.html"));
    assert_eq!(
        (page.matches("<svg").count(), page.matches("class='user'").count(), page.matches("class='site'").count()),
        (5, 10, 26)
    );
    assert!(page.contains(&format!("{:.2}", result["sum_se_bound"].as_f64().unwrap())));
    assert!(["<small>baseline ", "User 0 gets nothing", "-100 dBm"].iter().all(|words| page.contains(words)));
    assert_eq!(page.matches("class='site-tag").count(), 26);
    assert!(!page.replace("http://www.w3.org/2000/svg", "").contains("http:") && !page.contains("src="));

    result["settings"]["input"] = "<script>alert(1)</script>".into();
    result["messages"][0]["kind"] = "</text><script>".into();
    desk.write("result.json", result.to_string());
    desk.ok("report result.json --out page.html");
    assert!(!desk.read("page.html").contains("<script") && desk.read("page.html").contains("&lt;script&gt;alert"));
}

#[test]
fn a_partial_result_still_has_a_page_and_another_file_is_refused() {
    let desk = Desk::new();
    desk.ok("schedule --out stage1.json");
    assert!(!desk.read("stage1.json").contains("sum_se_bound"));
    desk.ok("report stage1.json --out page.html");
    assert_eq!(desk.read("page.html").matches("<svg").count(), 1);
    desk.refuses("export stage1.json --out w.npz", &["no beams"]);
    desk.ok("drop --out drop.json");
    desk.refuses("report drop.json --out other.html", &["hcran-drop/1", "hcran-result/1"]);
}
