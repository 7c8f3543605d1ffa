-- A journal of format 2, as version 0.3 left it after Ctrl-C in the eighth of twelve evaluations.
PRAGMA application_id = 1112100682;
PRAGMA user_version = 2;
BEGIN TRANSACTION;
CREATE TABLE about (name TEXT PRIMARY KEY, value TEXT NOT NULL);
INSERT INTO "about" VALUES('variables','[{"name": "x", "kind": "real", "bounds": [0.0, 1.0]}, {"name": "rate", "kind": "log", "bounds": [0.1, 10.0]}, {"name": "metal", "kind": "choice", "options": ["steel", "alu"]}]');
INSERT INTO "about" VALUES('sizes','{"cost": 1, "load": 1}');
INSERT INTO "about" VALUES('marks','{}');
INSERT INTO "about" VALUES('ordered','[]');
INSERT INTO "about" VALUES('goals','{"minimize": ["cost"], "maximize": [], "subject_to": {"load": [0.1, 0.5]}}');
INSERT INTO "about" VALUES('has_rule','false');
CREATE TABLE borrowed (run INTEGER NOT NULL, evaluation INTEGER NOT NULL, PRIMARY KEY (run, evaluation));
CREATE TABLE evaluations (
    number INTEGER PRIMARY KEY, point TEXT NOT NULL, outputs TEXT NOT NULL, extras TEXT NOT NULL,
    seconds REAL NOT NULL, cause TEXT, details TEXT NOT NULL, finished REAL NOT NULL, function TEXT NOT NULL
, run INTEGER DEFAULT 0, outside INTEGER NOT NULL DEFAULT 0);
INSERT INTO "evaluations" VALUES(1,'[0.0981925930827856, 0.10257741441171324, "steel"]','{"cost": [1.354388088048692], "load": [0.0981925930827856]}','{}',1.10319997475016862154e-05,NULL,'',1.79818142382690453534e+09,'4dbb1210ec67c5ec',1,0);
INSERT INTO "evaluations" VALUES(2,'[0.7700820686295629, 1.0326460182640356, "alu"]','{"cost": [1.061573928333347], "load": [0.7700820686295629]}','{}',4.58700014860369265079e-06,NULL,'',1.79818142382753968239e+09,'4dbb1210ec67c5ec',1,0);
INSERT INTO "evaluations" VALUES(3,'[0.7353327302262187, 0.48804297150150766, "steel"]','{"cost": [1.50635791937199], "load": [0.7353327302262187]}','{}',3.05600042338483035564e-06,NULL,'',1.79818142382788228985e+09,'4dbb1210ec67c5ec',1,0);
INSERT INTO "evaluations" VALUES(4,'[0.0, 2.324483178832849, "steel"]','{"cost": [3.6844831788328487], "load": [0.0]}','{}',5.61499928153352811932e-06,NULL,'',1.79818142384829854968e+09,'4dbb1210ec67c5ec',1,0);
INSERT INTO "evaluations" VALUES(5,'[0.370928866466593, 0.10000000000000002, "steel"]','{"cost": [1.15247358421828], "load": [0.370928866466593]}','{}',6.09800008533056825399e-06,NULL,'',1.79818142386516022679e+09,'4dbb1210ec67c5ec',1,0);
INSERT INTO "evaluations" VALUES(6,'[0.39560108998066046, 0.10000000000000002, "alu"]','{"cost": [0.14177891441709406], "load": [0.39560108998066046]}','{}',6.8749995989492163062e-06,NULL,'',1.79818142387669682507e+09,'4dbb1210ec67c5ec',1,0);
INSERT INTO "evaluations" VALUES(7,'[0.17676829614688208, 0.10000000000000002, "alu"]','{"cost": [0.2791250751464133], "load": [0.17676829614688208]}','{}',6.42499981040600687265e-06,NULL,'',1.79818142388649559017e+09,'4dbb1210ec67c5ec',1,0);
CREATE TABLE pending (number INTEGER PRIMARY KEY, point TEXT NOT NULL, settled INTEGER NOT NULL);
CREATE TABLE runs (
    number INTEGER PRIMARY KEY, identity TEXT NOT NULL, plan TEXT NOT NULL, after INTEGER NOT NULL,
    workers INTEGER NOT NULL, noisy INTEGER NOT NULL, ending TEXT
);
INSERT INTO "runs" VALUES(1,'934bd7d8a0d19726','{"problem": "074a186fe0cb58b6", "limits": [["MaximumFunctionCallTermination", 12.0]], "workers": 1, "asynchronous": false, "retry_failed": false}',0,1,0,NULL);
CREATE INDEX by_point ON evaluations (point);
COMMIT;
