create table users (
    id bigint primary key generated always as identity,
    username text not null unique,
    email text not null,
    password_hash text not null,
    bio text,
    image text
);

create table articles (
    id bigint primary key generated always as identity,
    author_id bigint not null references users,
    stem text not null,
    slug text not null unique generated always as (stem || '-' || id::text) stored,
    title text not null,
    description text not null,
    body text not null,
    created_at timestamptz not null,
    updated_at timestamptz not null
);

create table comments (
    id bigint primary key generated always as identity,
    article_id bigint not null references articles on delete cascade,
    author_id bigint not null references users,
    body text not null,
    created_at timestamptz not null
);
