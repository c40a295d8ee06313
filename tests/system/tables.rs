//! Tables of gains, however they were saved.

use serde_json::{Value, json};

use crate::checks::{column, read_json};
use crate::support::processes::Desk;

#[test]
fn a_table_reads_the_same_however_it_was_saved() {
    let desk = Desk::new();
    let gains = |text: &str, flags: &str| -> Value {
        desk.write("gains.csv", text);
        desk.ok(&format!("import --rrh gains.csv {flags} --out drop.json"));
        column(&read_json(&desk.path("drop.json"))["sites"], "gain_db")
    };
    let expected = json!([[-90.5, null, -110.0], [-100.0, -80.25, -120.0]]);
    for (text, flags) in [
        ("-90.5,,-110\n-100,-80.25,-120\n", ""),
        ("```csv\n-90.5,,-110\n-100,-80.25,-120\n```\n", ""),
        (
            "\u{FEFF}Gains, dB\r\n\r\nSite;User 0;User 1;User 2\r\nRRH 0;-90,5;;-110,0\r\n;;;\r\nRRH 1;-100;-80,25;-120\r\n",
            "",
        ),
        (",0,1,2\n0,-90.5,NaN,-110.0\n1,-100.0,-80.25,-120.0", ""),
        ("sep=,\n\"-90,5\",\"\",\"-110\",\n\"-100\",\"-80,25\",\"-120\",\n", ""),
        ("a\tb\tc\n-90.5 dB\t-Inf\t\u{2212}110\n-1e2\t-80.25\t-120\n", ""),
        ("  -90.5  NaN  -110\n  -100  -80.25  -120\n", ""),
        ("user,rrh0,rrh1\nue0,-90.5,-100\nue1,,-80.25\nue2,-110,-120\n", ""),
        (",gain,gain,gain\nue,0,1,2\nap,,,\n0,-90.5,,-110\n1,-100,-80.25,-120\n", ""),
        (",gain,gain\nap,0,1\nue,,\n0,-90.5,-100\n1,,-80.25\n2,-110,-120\n", ""),
        ("UE,0,1\n0,-90.5,-100\n1,,-80.25\n2,-110,-120\n", ""),
        ("site,a,b,c\n,dB,dB,dB\nrrh0,-90.5,,-110\nrrh1,-100,-80.25,-120\n", ""),
        ("AP1,AP2\n-90.5,-100\n,-80.25\n-110,-120\n", ""),
        ("site,17,4,23\n101,-90.5,,-110\n205,-100,-80.25,-120\n", ""),
        ("site,x,y,ue0,ue1,ue2,notes\na,5,-3,-90.5,,-110,on the roof\nb,9,2,-100,-80.25,-120\n", ""),
        (",0,1,2,remark\n0,-90.5,,-110,\n1,-100,-80.25,-120,3\n", ""),
        ("-90.5,,-110,rrh0\n-100,-80.25,-120,rrh1\n", ""),
        ("-90.5,-999,-110\n-100,-80.25,-120\n", ""),
        ("-90.5,0,-110\n-100,-80.25,-120\n", "--no-path 0"),
        ("90.5,Inf,110\n100,80.25,120\n", "--unit loss-db"),
        ("ue,ap,gain_db\n2,1,-120\n0,0,-90.5\n2,0,-110\n0,1,-100\n1,1,-80.25\n", ""),
        (
            ",tx_id,rx_id,distance,pathloss,notes\n0,1,9,5,90.5,\n1,1,11,5,110,nlos\n2,2,9,5,100,\n3,2,10,5,80.25,\n4,2,11,5,120,\n",
            "--unit loss-db",
        ),
        ("1,1,-90.5\n1,3,-110\n2,1,-100\n2,2,-80.25\n2,3,-120\n", "--layout site,user"),
        ("from;to;dB\nue9;ap1;-90,5\nue11;ap1;-110\nue9;ap2;-100\nue10;ap2;-80,25\nue11;ap2;-120\n", ""),
        ("90.5,,110\n100,80.25,120\n", "--unit loss-db"),
        ("ap,ue,gain\nAP-01,u0,-90.5\nap 1,U 2,-110\nAp_2,u0,-100\nap#2,u1,-80.25\nAP02,u.2,-120\n", ""),
        ("ap,ue,gain\nA,0,-90.5\n,2,-110\nB,0,-100\n,1,-80.25\n,2,-120\n", ""),
        ("ap,ue,gain\nAll Saints,0,-90.5\nAll Saints,2,-110\nb,0,-100\nb,1,-80.25\nb,2,-120\n", ""),
        ("id,n1,n2,phone,Max\n1,-90.5,-100,S4,3\n2,,-80.25,5,7\n3,-110,-120,X,2\n", "--sites n?"),
        ("site,a,b,c\nroof,1,2,3\nrrh0,-90.5,,-110\nrrh1,-100,-80.25,-120\n", "--sites RRH*"),
        ("user,rrh0,rrh1\nue0,-90.5,-100\nue1,,-80.25\nue2,-110,-120\n", "--layout user,site"),
    ] {
        assert_eq!(gains(text, flags), expected, "{text}");
    }
    assert_eq!(gains("1e-9,0\n1e-10,1e-8", ""), json!([[-90.0, null], [-100.0, -80.0]]));
    gains("site,a,b\nrrh0,-80,\nrrh1,,\nMBS,-100,-100", "");
    let drop = read_json(&desk.path("drop.json"));
    assert_eq!(
        (column(&drop["sites"], "kind"), column(&drop["users"], "serving")),
        (json!(["rrh", "rrh", "mbs"]), json!([[0], [2]]))
    );

    for (text, words) in [
        ("90,100\n95,80", &["ambiguous", "--unit"][..]),
        ("-90,-100\n-95", &["line 2", "1 cells"]),
        ("-90,-100\n\n-95,oops", &["line 3, cell 2", "oops"]),
        ("ap,ue,gain\n0,0,-90\n0,1,-91\n0,0,-92", &["line 4", "line 2 again"]),
        ("ap,ue,a,b\n0,0,-90,1\n0,1,-91,2", &["FILE:COLUMN", "`a`, `b`"]),
        ("ap,ue,re,im\n0,0,1e-5,1e-6\n0,1,1e-5,1e-6", &["real and imaginary", "np.save"]),
        ("site,ue0,ue1\nrrh0,-90,lost\nrrh1,-91,lost", &["line 2, cell 3", "lost"]),
        ("ap,ue\n0,0\n0,1", &["no column of numbers"]),
        ("-90,0\n-95,-80", &["--no-path 0"]),
        ("rrh0,-90,-91\nTotal,-90,-91", &["Total"]),
        ("site,ue0,All\nrrh0,-90,-90\nrrh1,-91,-91", &["column 3", "`All`"]),
        ("rrh0,-90,-91\nGrand Total,-90,-91", &["line 2", "Grand Total"]),
        ("ap,ue,gain\n0,0,-90\n0,1,-91\n0 Total,,-90\n1,0,-92", &["line 4", "totals"]),
        ("ap,ue,gain\n0,0,-90\n0,1,-91\nGesamt,alle,-90", &["line 4", "totals"]),
        ("ap0,ue0,-90\nap0,ue1,-91\nMean,all,-90", &["line 3", "totals"]),
        ("ap,ue,gain\n0,0,-90\n0,1,-91\n,2,-92", &["line 4, cell 1", "nothing"]),
        ("#DIV/0!,-90\n-95,-80\n-70,-75", &["line 1, cell 1", "#DIV/0!"]),
        ("", &["no numbers"]),
    ] {
        desk.write("gains.csv", text);
        desk.refuses("import --rrh gains.csv --out drop.json", words);
    }
    desk.write("gains.csv", "-1,-3\n-2,-0.5");
    assert!(
        desk.json("import --rrh gains.csv --out drop.json")["warnings"][0].as_str().unwrap().contains("normalised")
    );
}

#[test]
fn a_table_that_may_be_misread_gets_a_warning_that_says_how_to_settle_it() {
    let desk = Desk::new();
    for (text, flags, words) in [
        ("0,0,-90\n0,1,-91\n1,0,-92\n1,1,-93", "", "--layout user,site"),
        ("ap,ue,gain\n0,0,-90\n0,2,-91", "", "from `0` to `2`"),
        ("ap,ue,rssi\n0,0,-90\n0,1,-91", "", "received power"),
        ("user,rrh0,rrh1\nue0,-90,-91\nue1,-92,-93", "--layout site,user", "a row per user"),
        ("site,ue0,ue1,tilt\nrrh0,-90,-91,-6\nrrh1,-92,-93,-8", "", "`tilt`"),
        ("-90,-91,fine\n-92,-93,", "", "column 3"),
        ("ap,ue,gain\nAP 0,0,-90\nRRH 0,1,-91", "", "`AP 0` and `RRH 0` are read as two"),
        ("site,a,b\nrrh0,-90,\nRRH 0,,-91", "", "`rrh0` and `RRH 0` have one name"),
        ("ap,ue,gain\nroof,0,-90\nroof,1,-91\nrof,2,-92\nroof,3,-93", "", "`roof` and `rof` are read as two"),
        ("ue1,ue0\n-90,-91", "", "`ue1` stands before `ue0`"),
        ("-90,0\n-92,-93", "--unit db", "--no-path 0"),
        ("1e-9,1e-8\n1e-10,1e-11", "--unit db", "look like linear gains"),
    ] {
        desk.write("gains.csv", text);
        let warnings = desk.json(&format!("import --rrh gains.csv {flags} --out drop.json"))["warnings"].to_string();
        assert!(warnings.contains(words), "{text}: {warnings}");
    }
}
