//! Articles, with their tags, favourites and comments.

use wasmboot_sdk::prelude::*;

bindings!();

struct Articles;

#[bean(scope = "pooled", prefix = "/api", transactional)]
#[validate(limit, min = 1, max = 100)]
#[validate(article.title, not_blank, max = 200)]
#[validate(article.description, not_blank, max = 1000)]
#[validate(article.body, not_blank)]
#[validate(article.tag_list, max = 20)]
#[validate(article.tag_list, each, not_blank, max = 64)]
impl articles::Guest for Articles {
    /// Lists the articles that pass all filters, newest first.
    #[get("/articles")]
    #[transactional(read_only, isolation = "repeatable-read")]
    fn search(
        tag: Option<String>,
        author: Option<String>,
        favorited: Option<String>,
        #[param(default = 20)] limit: u32,
        #[param(default = 0)] offset: u32,
        #[param(from = "principal")] caller: Option<i64>,
    ) -> Page {
        let filter = Filter {
            tag,
            author,
            favorited,
            follower: None,
        };
        page(&filter, limit, offset, caller)
    }

    /// Lists the articles of those whom the caller follows, newest first.
    #[get("/articles/feed")]
    #[transactional(read_only, isolation = "repeatable-read")]
    fn feed(
        #[param(default = 20)] limit: u32,
        #[param(default = 0)] offset: u32,
        #[param(from = "principal")] caller: i64,
    ) -> Page {
        let filter = Filter {
            tag: None,
            author: None,
            favorited: None,
            follower: Some(caller),
        };
        page(&filter, limit, offset, Some(caller))
    }

    /// Shows an article.
    #[get("/articles/{slug}", envelope = "article")]
    #[transactional(read_only, isolation = "repeatable-read")]
    fn show(slug: String, #[param(from = "principal")] caller: Option<i64>) -> Result<Article, Error> {
        Ok(article_store::get(locate(&slug)?.id, caller))
    }

    /// Publishes an article.
    #[post("/articles", status = 201, envelope = "article")]
    fn create(article: NewArticle, #[param(from = "principal")] caller: i64) -> Article {
        let id = article_store::add(caller, &stem(&article.title), &article);
        for tag in article.tag_list.iter().flatten() {
            article_store::tag(id, tag);
        }
        article_store::get(id, Some(caller))
    }

    /// Changes the fields that are given. The slug follows the title.
    #[put("/articles/{slug}", envelope = "article")]
    fn update(
        slug: String,
        article: ArticleChanges,
        #[param(from = "principal")] caller: i64,
    ) -> Result<Article, Error> {
        let id = own(&slug, caller)?;
        let stem = article.title.clone().flatten().map(|title| stem(&title));
        article_store::change(id, stem.as_deref(), &article);
        if let Some(Some(tags)) = &article.tag_list {
            article_store::untag(id);
            tags.iter().for_each(|tag| article_store::tag(id, tag));
        }
        Ok(article_store::get(id, Some(caller)))
    }

    /// Deletes an article, with all that refers to it.
    #[delete("/articles/{slug}")]
    fn delete(slug: String, #[param(from = "principal")] caller: i64) -> Result<(), Error> {
        own(&slug, caller).map(article_store::remove)
    }

    /// Makes an article one of the caller's favourites.
    #[post("/articles/{slug}/favorite", envelope = "article")]
    fn favorite(slug: String, #[param(from = "principal")] caller: i64) -> Result<Article, Error> {
        article_store::favorite(locate(&slug)?.id, caller);
        Self::show(slug, Some(caller))
    }

    /// Takes an article from the caller's favourites.
    #[delete("/articles/{slug}/favorite", envelope = "article")]
    fn unfavorite(slug: String, #[param(from = "principal")] caller: i64) -> Result<Article, Error> {
        article_store::unfavorite(locate(&slug)?.id, caller);
        Self::show(slug, Some(caller))
    }

    /// Lists the tags, the most used first.
    #[get("/tags", envelope = "tags")]
    #[transactional(read_only)]
    fn tags() -> Vec<String> {
        article_store::tags()
    }
}

#[bean]
impl comments::Guest for Articles {
    /// Lists an article's comments, oldest first.
    #[get("/articles/{slug}/comments", envelope = "comments")]
    #[transactional(read_only)]
    fn list_comments(slug: String, #[param(from = "principal")] caller: Option<i64>) -> Result<Vec<Comment>, Error> {
        Ok(comment_store::all(locate(&slug)?.id, caller))
    }

    /// Comments on an article.
    #[post("/articles/{slug}/comments", status = 201, envelope = "comment")]
    #[validate(comment.body, not_blank, max = 10000)]
    fn add_comment(
        slug: String,
        comment: NewComment,
        #[param(from = "principal")] caller: i64,
    ) -> Result<Comment, Error> {
        let id = comment_store::add(locate(&slug)?.id, caller, &comment.body);
        Ok(comment_store::get(id, Some(caller)))
    }

    /// Deletes a comment.
    #[delete("/articles/{slug}/comments/{id}")]
    fn delete_comment(slug: String, id: i64, #[param(from = "principal")] caller: i64) -> Result<(), Error> {
        let author = comment_store::author(locate(&slug)?.id, id).ok_or(Error::NotFound("comment".into()))?;
        if author != caller {
            return Err(Error::Forbidden("comment".into()));
        }
        comment_store::remove(id);
        Ok(())
    }
}

fn locate(slug: &str) -> Result<Entry, Error> {
    article_store::locate(slug).ok_or(Error::NotFound("article".into()))
}

/// The id of an article that the caller has written.
fn own(slug: &str, caller: i64) -> Result<i64, Error> {
    let Entry { id, author_id } = locate(slug)?;
    (author_id == caller)
        .then_some(id)
        .ok_or(Error::Forbidden("article".into()))
}

fn page(filter: &Filter, limit: u32, offset: u32, caller: Option<i64>) -> Page {
    Page {
        articles: article_store::page(filter, limit, offset, caller),
        articles_count: article_store::count(filter),
    }
}

/// The title's words. The database adds the article's id, which makes a unique slug.
fn stem(title: &str) -> String {
    let words = title.split(|c: char| !c.is_alphanumeric());
    Vec::from_iter(words.filter(|word| !word.is_empty()))
        .join("-")
        .to_lowercase()
}
