-- A journal as format 2 stores it. Every later version must open it, so this file never changes.
PRAGMA application_id = 1112100682;
PRAGMA user_version = 2;
CREATE TABLE about (name TEXT PRIMARY KEY, value TEXT NOT NULL);
INSERT INTO about VALUES('variables','[{"name": "x", "kind": "real", "bounds": [0.0, 1.0]}, {"name": "n", "kind": "integer", "bounds": [1.0, 3.0]}, {"name": "kind", "kind": "choice", "options": ["a", null]}, {"name": "rate", "kind": "log", "bounds": [0.1, 10.0]}]');
INSERT INTO about VALUES('sizes','{"F": 1, "G": 2, "H": 0}');
INSERT INTO about VALUES('marks','{}');
INSERT INTO about VALUES('ordered','[]');
INSERT INTO about VALUES('goals','null');
INSERT INTO about VALUES('has_rule','false');
CREATE TABLE evaluations (
    number INTEGER PRIMARY KEY, point TEXT NOT NULL, outputs TEXT NOT NULL, extras TEXT NOT NULL,
    seconds REAL NOT NULL, cause TEXT, details TEXT NOT NULL, finished REAL NOT NULL, function TEXT NOT NULL,
    run INTEGER DEFAULT 0, outside INTEGER NOT NULL DEFAULT 0
);
CREATE INDEX by_point ON evaluations (point);
CREATE TABLE runs (
    number INTEGER PRIMARY KEY, identity TEXT NOT NULL, plan TEXT NOT NULL, after INTEGER NOT NULL,
    workers INTEGER NOT NULL, noisy INTEGER NOT NULL, ending TEXT
);
CREATE TABLE borrowed (run INTEGER NOT NULL, evaluation INTEGER NOT NULL, PRIMARY KEY (run, evaluation));
CREATE TABLE pending (number INTEGER PRIMARY KEY, point TEXT NOT NULL, settled INTEGER NOT NULL);
INSERT INTO runs VALUES(1,'fedcba9876543210','0011223344556677',0,1,0,'{"evaluations": 2}');
INSERT INTO pending VALUES(1,'[0.25, 3, "a", 0.5]',0);
INSERT INTO evaluations VALUES(1,'[0.5, 2, null, 1.0]','{"F": [2.04], "G": [-0.1, -9.0], "H": []}','{"note": "fine", "field": {"__array__": [1.0, 2.0], "dtype": "<f8", "shape": [2]}}',0.25,NULL,'',1797873000.5,'0123456789abcdef',1,0);
INSERT INTO evaluations VALUES(2,'[0.95, 1, "a", 2.5]','{}','{}',0.5,'The function returned None','',1797873001.0,'',1,0);
