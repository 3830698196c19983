create table half (a int);
COMMIT;
