//! The IPsec recipe, with strongSwan in two network namespaces.

use std::process::Command;

use tercet_e2e::*;

use crate::repository;

const PLUGINS: &str = "random nonce pem pkcs1 pkcs8 x509 openssl aes sha2 hmac kdf gcm kernel-libipsec kernel-netlink socket-default vici";

fn configure(site: &Site, side: usize) {
    let (own, other, here) =
        (side + 1, 2 - side, site.path(&side.to_string()).display().to_string());
    let socket = format!("plugins {{\n vici {{\n socket = unix://{here}/vici\n }}\n }}");
    let log = "filelog {\n stderr {\n default = 1\n }\n }";
    let charon = format!(
        "charon {{\n load = {PLUGINS}\n make_before_break = yes\n {socket}\n {log}\n}}\nswanctl {{\n {socket}\n}}\n"
    );
    site.write(&format!("{side}/strongswan.conf"), charon);
    let connection = [
        &format!(
            "connections {{; vpn {{; version = 2; local_addrs = 10.77.0.{own}; remote_addrs = 10.77.0.{other}"
        ),
        "ppk_id = ppk.example; ppk_required = yes; proposals = aes256-sha256-x25519",
        "local {; auth = psk; }; remote {; auth = psk; }",
        &format!(
            "children {{; net {{; local_ts = 10.78.0.{own}; remote_ts = 10.78.0.{other}; }}; }}; }}; }}"
        ),
        "secrets {; ike {; secret = only-for-this-test; }; }; include conf.d/*.conf;",
    ];
    site.write(&format!("{side}/swanctl.conf"), connection.join(";").replace(';', "\n"));
    site.write(&format!("{side}/conf.d/empty"), "");
}

#[test]
#[ignore = "needs root, nftables, ping and strongSwan"]
fn field_68_the_recipe_rotates_a_ppk_alone_and_fails_closed() {
    let (site, hosts) = (Site::default(), ["a", "b"].map(Namespace::new));
    hosts[0].link(&hosts[1], ["10.77.0.1/24", "10.77.0.2/24"]);
    let on = |side: usize, command: &mut Command| {
        let folder = site.path(&side.to_string());
        hosts[side].enter(
            command
                .env("STRONGSWAN_CONF", folder.join("strongswan.conf"))
                .env("SWANCTL_DIR", folder),
        )
    };
    let swanctl = |side, words: &str| on(side, &mut site.command("/usr/sbin/swanctl", words)).run();
    let charons = [0, 1].map(|side| {
        configure(&site, side);
        hosts[side].configure("lo", &format!("10.78.0.{}/32", side + 1));
        // Its process id file has a fixed place.
        let charon = on(
            side,
            site.command("sh", "-c").arg("mount -t tmpfs tmpfs /run && exec /usr/lib/ipsec/charon"),
        )
        .start();
        wait_until("charon has its connection", || swanctl(side, "--load-all").code == Some(0));
        charon
    });
    let carries = || {
        on(1, &mut site.command("ping", "-c 1 -w 1 -I 10.78.0.2 10.78.0.1")).run().code == Some(0)
    };
    assert!(
        swanctl(1, "--initiate --child net --timeout 10").code != Some(0) && !carries(),
        "it works with no PPK"
    );

    // Row 68: a key that only its passphrase can load must outlast the hook.
    let make_key = "req -x509 -newkey rsa:2048 -subj /CN=a -passout pass:words -keyout 0/private/a.pem -out 0/x509/a.pem";
    site.command("mkdir", "0/private 0/x509").succeeds();
    site.command("openssl", make_key).succeeds();
    let settings = site.read("0/swanctl.conf");
    site.append(
        "0/swanctl.conf",
        "secrets {\n private-a {\n file = a.pem\n secret = words\n }\n}\n",
    );
    swanctl(0, "--load-creds --noprompt").success();
    site.write("0/swanctl.conf", settings);
    let has_private_key = || swanctl(0, "--list-certs").success().contains("has private key");
    assert!(has_private_key());

    site.write("0/table", "vpn bob vpn ppk.example\n");
    site.write("1/table", "vpn 10.77.0.1:7433 vpn ppk.example net\n");
    let hook = |side| format!("{} {side}/table", repository("deploy/ipsec/set-ppk").display());
    let daemon = Listening::daemon(&mut on(
        0,
        site.tercetd("--listen 10.77.0.1:7433 --state-dir state --log-hook-output")
            .args(["--key-exec", &hook(0)]),
    ));
    let rotate = "key 10.77.0.1 --label vpn --every 2s --expire-after 8s --handshake-timeout 2s --log-hook-output";
    let client = on(1, site.tercet(rotate).args(["--exec", &hook(1)])).start();
    charons[0].wait_for_count("using PPK for PPK_ID 'ppk.example'", 3);
    wait_until("it carries traffic", carries);
    assert!(String::from_utf8_lossy(&swanctl(1, "--list-sas").stdout).contains("/PPK"));

    assert!(has_private_key(), "the hook has unloaded another credential");

    hosts[0].drop_arriving("tcp dport 7433");
    daemon.wait_for("not renewed in time");
    client.wait_for("not renewed in time");
    assert!(!carries() && swanctl(1, "--initiate --child net --timeout 10").code != Some(0));
    hosts[0].stop_dropping();
    wait_until("traffic returns", carries);
}
