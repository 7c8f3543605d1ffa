PRAGMA application_id = 1112100682;
PRAGMA user_version = 4;
BEGIN TRANSACTION;
CREATE TABLE about (name TEXT PRIMARY KEY, value TEXT NOT NULL);
INSERT INTO "about" VALUES('variables','[{"name": "x", "kind": "real", "bounds": [0.0, 1.0]}, {"name": "n", "kind": "integer", "bounds": [1.0, 3.0]}, {"name": "kind", "kind": "choice", "options": ["a", null]}, {"name": "rate", "kind": "log", "bounds": [0.1, 10.0]}]');
INSERT INTO "about" VALUES('sizes','{"F": 1, "G": 2, "H": 0}');
INSERT INTO "about" VALUES('marks','{}');
INSERT INTO "about" VALUES('ordered','[]');
INSERT INTO "about" VALUES('goals','null');
INSERT INTO "about" VALUES('has_rule','false');
INSERT INTO "about" VALUES('function','"0123456789abcdef"');
CREATE TABLE borrowed (run INTEGER NOT NULL, evaluation INTEGER NOT NULL, PRIMARY KEY (run, evaluation));
CREATE TABLE evaluations (
    number INTEGER PRIMARY KEY, point TEXT NOT NULL, outputs TEXT NOT NULL, extras TEXT NOT NULL,
    seconds REAL NOT NULL, cause TEXT, details TEXT NOT NULL, finished REAL NOT NULL, function TEXT NOT NULL,
    run INTEGER DEFAULT 0, outside INTEGER NOT NULL DEFAULT 0
);
INSERT INTO "evaluations" VALUES(1,'[0.5, 2, null, 1.0]','{"F": [2.04], "G": [-0.1, -9.0], "H": []}','{"note": "fine", "field": {"__array__": [1.0, 2.0], "dtype": "<f8", "shape": [2]}}',0.25,NULL,'',1797873000.5,'0123456789abcdef',1,0);
INSERT INTO "evaluations" VALUES(2,'[0.95, 1, "a", 2.5]','{}','{}',0.5,'The function returned None','',1797873001.0,'',1,0);
INSERT INTO "evaluations" VALUES(4,'[0.75, 1, "a", 1.0]','{"F": [-5.0], "G": [-1.0, -1.0], "H": []}','{}',0.25,NULL,'',1797873002.0,'89abcdef01234567',NULL,0);
CREATE TABLE pending (number INTEGER PRIMARY KEY, point TEXT NOT NULL, settled INTEGER NOT NULL);
INSERT INTO "pending" VALUES(1,'[0.25, 3, "a", 0.5]',0);
CREATE TABLE runs (
    number INTEGER PRIMARY KEY, identity TEXT NOT NULL, plan TEXT NOT NULL, after INTEGER NOT NULL,
    workers INTEGER NOT NULL, noisy INTEGER NOT NULL, ending TEXT
, function TEXT NOT NULL DEFAULT '');
INSERT INTO "runs" VALUES(1,'fedcba9876543210','0011223344556677',0,1,0,'{"evaluations": 2}','0123456789abcdef');
CREATE TABLE versions (
    id TEXT PRIMARY KEY, signature TEXT NOT NULL DEFAULT '{}', outdated INTEGER NOT NULL DEFAULT 0,
    scales TEXT NOT NULL DEFAULT '{}', reproduced INTEGER NOT NULL DEFAULT 0
);
INSERT INTO "versions" VALUES('0123456789abcdef','{}',0,'{}',0);
INSERT INTO "versions" VALUES('89abcdef01234567','{"python": "cpython-314", "code": {"": "5d41402abc4b2a76"}, "data": {}, "files": "7d793037a0760186"}',1,'{}',0);
CREATE TABLE withdrawn (
    number INTEGER PRIMARY KEY, design TEXT NOT NULL, outputs TEXT NOT NULL, extras TEXT NOT NULL,
    seconds REAL NOT NULL, cause TEXT, details TEXT NOT NULL, finished REAL NOT NULL, function TEXT NOT NULL,
    withdrawn REAL NOT NULL, replaced_by INTEGER
);
INSERT INTO "withdrawn" VALUES(3,'{"x": 0.25, "n": 1, "kind": null, "rate": 1.0}','{"F": [88.0], "G": [-1.0, -1.0], "H": []}','{"sample": "A1"}',0.0,NULL,'',1790000000.0,'added',1790000100.0,NULL);
CREATE INDEX by_point ON evaluations (point);
COMMIT;
