create trigger watch after insert on events begin
    insert into seen select 'equal ' || name from users where id = new.subject;
    insert into seen select 'among ' || name from users where id in (new.subject, new.other) and name < 'd';
    insert into seen select 'above ' || name from users where id > new.subject;
    insert into seen select 'same' where not new.subject <> new.other;
    insert into seen select 'unknown' where new.other not in (select id from users);
end;
