//! Text in a code page reads as it was written, or the user is told.

use encoding_rs::*;

use super::*;

/// The words as they are read, or the error, and the notices.
fn words(words: &str, encoding: &'static Encoding, options: &Options) -> (String, String) {
    let text = format!("name\n{}\n", words.replace(" / ", "\n"));
    let (read, notices) = told(encoding.encode(&text).0, Kind::Csv, options);
    (read.trim_start_matches("name Utf8 / ").into(), notices)
}

#[test]
fn other_scripts_and_code_pages_are_detected_with_a_notice() {
    for (encoding, text) in [
        (SHIFT_JIS, "ソース / ノート"),
        (SHIFT_JIS, "東京 / 大阪"),
        (EUC_JP, "東京 / 大阪"),
        (GBK, "北京 / 上海 / 广州"),
        (BIG5, "台北 / 高雄 / 台中"),
        (EUC_KR, "서울 / 부산"),
        (WINDOWS_1251, "город / Москва"),
        (WINDOWS_1253, "Αθήνα / Πάτρα"),
        (WINDOWS_1250, "Łódź / Kraków / Wrocław"),
        (WINDOWS_1254, "İzmir / Muğla"),
    ] {
        let (read, notices) = words(text, encoding, &Options::default());
        assert!(read == text && notices.contains(encoding.name()), "{text}: {read}: {notices}");
    }
}

#[test]
fn a_few_western_words_are_windows_1252() {
    for text in ["£5 each", "µg", "Tromsø", "Liège", "naïve", "±1 / 20°C", "it’s / Œuvre", "Garðabær / Reykjavík"]
    {
        assert_eq!(words(text, WINDOWS_1252, &Options::default()), (text.into(), String::new()));
    }
}

#[test]
fn a_doubtful_encoding_names_the_option_that_settles_it() {
    assert!(
        words("Rīga / Liepāja", WINDOWS_1257, &Options::default())
            .1
            .contains("'Rīga', pass encoding => 'windows-1257'")
    );
    assert!(words("да / нет", WINDOWS_1251, &Options::default()).0.contains("encoding =>"));
    assert!(words("서울", EUC_KR, &Options::default()).0.contains("encoding =>"));
    assert!(words("Straße / café", MACINTOSH, &Options::default()).1.contains("which gives 'Stra§e'"));
    let options = Options { encoding: Some("windows-1251".into()), ..Options::default() };
    assert_eq!(words("да / нет", WINDOWS_1251, &options), ("да / нет".into(), String::new()));
    let mixed = ["name\nété\n".as_bytes(), b"caf\xe9\ncr\xe8me br\xfbl\xe9e\n"].concat();
    assert!(told(mixed, Kind::Csv, &Options::default()).0.contains("line 3 is not UTF-8"));
}
