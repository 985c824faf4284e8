BEGIN TRANSACTION;
CREATE TABLE jobs (
        number INTEGER PRIMARY KEY,
        id TEXT NOT NULL UNIQUE,
        key TEXT UNIQUE,
        fingerprint TEXT,
        request TEXT NOT NULL,
        inputs TEXT NOT NULL,
        schedule TEXT,
        state TEXT NOT NULL,
        error TEXT,
        kills INTEGER NOT NULL DEFAULT 0,
        submitted REAL NOT NULL,
        queued REAL NOT NULL,
        started REAL,
        ended REAL
    );
INSERT INTO "jobs" VALUES(1,'ecf545035c25','key-0','192b25aec02dfd8aa9a8654e261c2297f6af8d6d7cdcd1d2d65e8bee4c794ca3','{"job":"demo/american_fork.toml","kind":"hindcast","label":"Río","method":"pcr","validation":"drop10","members":50,"seed":2}','["demo/american_fork.csv", "demo/american_fork.toml"]',NULL,'finished',NULL,0,1.7980487133704910278e+09,1.7980487133704910278e+09,1.79804871337280774111e+09,1.79804871337445330622e+09);
INSERT INTO "jobs" VALUES(2,'e111afad1a68','key-1','17004ca61103149737ccb7c661ef08e5f9599d0f14b99d7177718784d9287de1','{"job":"demo/american_fork.csv","kind":"guidance","target":"flow_apr_sep","units":"kaf","year":1999,"issue":"04-01"}','["demo/american_fork.csv"]',NULL,'failed','The data do not reach 1999.',0,1.79804871341801166539e+09,1.79804871341801166539e+09,1.79804871342019534112e+09,1.79804871342161464689e+09);
INSERT INTO "jobs" VALUES(3,'95e1a2c59cd3','key-2','b2418c5fd0859918d2e5202574f31e3fab33b1f5e4bdfd96a4977af76e6f445c','{"job":{"data":{"table":"demo/american_fork.csv","target":"flow_apr_sep"}},"kind":"forecast","year":1986}','["demo/american_fork.csv"]',NULL,'running',NULL,0,1.79804871346404862401e+09,1.79804871346404862401e+09,1.79804871346621441838e+09,NULL);
CREATE TABLE schedules (
        name TEXT PRIMARY KEY,
        body TEXT NOT NULL,
        next_run REAL NOT NULL,
        last_skipped REAL
    );
INSERT INTO "schedules" VALUES('daily','{"cron":"0 7,12 * * *","timezone":"America/Los_Angeles","request":{"job":"animas/job.toml","kind":"guidance","fetch":{"sites":["09361500"],"states":[],"season":[4,7]},"official":"animas/nrcs_forecasts.csv"},"keep":14}',1798815600.0,NULL);
CREATE TABLE sign_ins (
        cookie_sha256 TEXT PRIMARY KEY,
        proof TEXT NOT NULL,
        expires REAL NOT NULL
    );
INSERT INTO "sign_ins" VALUES('497816b6878bc96ceab6751d0d383ca46e237c57985a409434ef94c719da02c2','5f1266230bde31872ca9a40367e008c7e93340f97007969a39e8bda5baf77ccf',1.7987432997210593224e+09);
CREATE INDEX jobs_by_state ON jobs (state);
CREATE INDEX jobs_by_fingerprint ON jobs (fingerprint);
COMMIT;
PRAGMA user_version = 2;
